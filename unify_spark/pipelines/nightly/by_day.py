"""The night of experiments whose rows are independent: moments by day, merged."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from functools import partial

from unify_spark.engine import sql
from unify_spark.errors import TooManyCellsError
from unify_spark.moments.experiment import ExperimentMoments
from unify_spark.pipelines.full_run import NoRowsError
from unify_spark.pipelines.nightly.outcomes import NightlyRun
from unify_spark.pipelines.nightly.schedule import Stored, schedule
from unify_spark.rows.source import read_source
from unify_spark.scan import measure_by_day
from unify_spark.spec import Spec, fingerprint
from unify_spark.store.state import DailyMoments, DayState, Manifest
from unify_spark.tables.clock import Days

MOST_STATE_ROWS = 50_000

_log = logging.getLogger(__name__)


def advance_days(run: NightlyRun, specs: Sequence[Spec]) -> None:
    state = DayState(run.catalog.spark, run.where)
    stored = state.read([spec.name for spec in specs])
    advanced = {}
    for spec in specs:
        with run.isolated(spec):
            if found := _advance(run, spec, *stored.get(spec.name, (None, {}))):
                advanced[spec.name] = found
                run.publish(spec, partial(_merged, found[1]))
            else:
                run.publish_full_run(spec)
    if advanced:
        state.write(advanced)


def _advance(
    run: NightlyRun, spec: Spec, manifest: Manifest | None, old: DailyMoments
) -> tuple[Manifest, DailyMoments] | None:
    key = fingerprint(spec)
    stored = manifest and Stored(manifest.through, manifest.settled, manifest.key == key)
    plan = schedule(spec, run.request, stored)
    if plan is None:
        return None
    days, horizon = Days(plan.first, plan.last), plan.settled
    settled = manifest.settled if manifest and plan.first else None
    _log.info("Reading %s%s", spec.name, days.described())
    rows = read_source(spec, run.catalog, days).as_independent_rows(by_day=True)
    try:
        fresh = measure_by_day(rows, spec.metrics)
    except TooManyCellsError:
        folded = f"IF(day < {sql.date(horizon)}, {sql.date(horizon)}, day)"
        fresh, settled = measure_by_day(replace(rows, day=folded), spec.metrics), horizon
    kept = {d: m for d, m in old.items() if d and plan.first and not plan.first <= d <= plan.last}
    if not any(fresh) and (not plan.first or len(kept) < sum(map(bool, old))):
        raise NoRowsError(spec, days)
    state = kept | {day: replace(moments, fingerprint=key) for day, moments in fresh.items()}
    if sum(len(each.cells) * len(each.vectors) for each in state.values()) > MOST_STATE_ROWS:
        state, settled = _folded(state, horizon), max(horizon, settled or horizon)
    return Manifest(key, plan.through, settled, run.catalog.versions(spec.tables())), state


def _folded(days: DailyMoments, horizon: date) -> DailyMoments:
    """Merge the days before the look-back, so that the state stays small enough for the driver."""
    old = {day: moments for day, moments in days.items() if day and day <= horizon}
    recent = {day: moments for day, moments in days.items() if day not in old}
    return recent | ({horizon: ExperimentMoments.merge(list(old.values()))} if old else {})


def _merged(days: DailyMoments, as_of: date) -> ExperimentMoments | None:
    """The entry for no day only counts the rows that had no time."""
    wanted = sorted(day for day in days if day and day <= as_of)
    undated = [days[None]] if None in days else []
    return ExperimentMoments.merge(undated + [days[day] for day in wanted]) if wanted else None
