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
from unify_spark.pipelines.nightly.outcomes import Night
from unify_spark.pipelines.nightly.schedule import Stored, schedule
from unify_spark.rows.source import read_source
from unify_spark.scan import measure_by_day
from unify_spark.spec import Spec, fingerprint
from unify_spark.store.state import DailyMoments, DayState, Manifest
from unify_spark.tables.clock import Days

MOST_STATE_ROWS = 50_000

_log = logging.getLogger(__name__)


def advance_days(night: Night, specs: Sequence[Spec]) -> None:
    state = DayState(night.catalog.spark, night.where)
    stored = state.read([spec.name for spec in specs])
    advanced = {}
    for spec in specs:
        with night.isolated(spec):
            if found := _advance(night, spec, *stored.get(spec.name, (None, {}))):
                advanced[spec.name] = found
                night.publish(spec, partial(_merged, found[1]))
            else:
                night.publish_from_scratch(spec)
    if advanced:
        state.write(advanced)


def _advance(
    night: Night, spec: Spec, manifest: Manifest | None, old: DailyMoments
) -> tuple[Manifest, DailyMoments] | None:
    key = fingerprint(spec)
    stored = manifest and Stored(manifest.through, manifest.settled, manifest.key == key)
    plan = schedule(spec, night.request, stored)
    if plan is None:
        return None
    days, horizon = Days(plan.first, plan.last), plan.settled
    settled = manifest.settled if manifest and plan.first else None
    _log.info("Reading %s%s", spec.name, days.described())
    rows = read_source(spec, night.catalog, days).as_independent_rows(by_day=True)
    try:
        fresh = measure_by_day(rows, spec)
    except TooManyCellsError:
        folded = f"IF(day < {sql.date(horizon)}, {sql.date(horizon)}, day)"
        fresh, settled = measure_by_day(replace(rows, day=folded), spec), horizon
    kept = {d: m for d, m in old.items() if d and plan.first and not plan.first <= d <= plan.last}
    if not any(fresh) and (not plan.first or len(kept) < sum(map(bool, old))):
        raise NoRowsError(spec, days)
    state = kept | {day: replace(moments, fingerprint=key) for day, moments in fresh.items()}
    if sum(len(each.cells) * len(each.blocks) for each in state.values()) > MOST_STATE_ROWS:
        state, settled = _folded(state, horizon), max(horizon, settled or horizon)
    return Manifest(key, plan.through, settled, night.catalog.versions(spec)), state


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
