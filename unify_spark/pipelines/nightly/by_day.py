"""The night of experiments whose rows are independent: moments by day, merged."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import partial

from unify_spark.engine import sql
from unify_spark.errors import TooManyCellsError
from unify_spark.moments.days import RowsByDay
from unify_spark.moments.experiment import SOURCE, ExperimentMoments
from unify_spark.pipelines.full_run import NoRowsError, entered_by_day
from unify_spark.pipelines.nightly import history
from unify_spark.pipelines.nightly.outcomes import NightlyRun
from unify_spark.pipelines.nightly.schedule import Schedule, next_watermarks, schedule
from unify_spark.rows.reading import all_days
from unify_spark.rows.source import Reading, SourceRows, read_sources
from unify_spark.rows.units.loads import Load
from unify_spark.scan import measure_together
from unify_spark.spec import Spec, fingerprint
from unify_spark.spec.fingerprint import source_selection
from unify_spark.store import format_1
from unify_spark.store.manifest import Manifest
from unify_spark.store.state import DailyMoments, DayState
from unify_spark.tables.clock import Days

MOST_STATE_ROWS = 50_000

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Start:
    """`kept` are the stored days that are not read again, and `folded` those that are, if the
    state had merged them into one."""

    spec: Spec
    timing: Schedule
    manifest: Manifest | None
    days: Days
    kept: DailyMoments
    folded: ExperimentMoments | None = None

    def foldable(self, as_of: date) -> date:
        """The last day that neither this night nor a later one needs by itself."""
        first = min(as_of, self.timing.through) - timedelta(self.spec.lookback_days)
        if self.kept and self.days.first:
            first = min(first, self.days.first)
        return first - timedelta(1)


def advance_days(run: NightlyRun, specs: Sequence[Spec]) -> None:
    state = DayState(run.catalog.spark, run.where)
    stored = state.read([spec.name for spec in specs])
    starts, advanced = {}, dict[str, tuple[Manifest, DailyMoments]]()
    for spec in specs:
        manifest, old = stored.get(spec.name, (None, {}))
        if start := _start(run, spec, manifest, old):
            starts[spec.name] = start
        else:
            run.publish_full_run(spec, manifest=manifest)

    def work(some: Sequence[Spec]) -> None:
        chosen = [starts[spec.name] for spec in some if spec.name not in {*advanced, *run.failures}]
        for source in read_sources([Reading(each.spec, each.days) for each in chosen], run.catalog):
            own = {number: chosen[number] for number in source.members}
            fresh, is_folded = _measured(source, own, run.request.dates[0])
            for number, start in own.items():
                days = {day: moments for (n, day), moments in fresh.items() if n == number}
                run.together([start.spec], partial(advance, start, days, is_folded))

    def advance(start: _Start, fresh: DailyMoments, is_folded: bool, _: Sequence[Spec]) -> None:
        advanced[start.spec.name] = _advanced(run, start, fresh, is_folded)
        days = advanced[start.spec.name][1]
        for day in run.request.dates:
            run.publish(start.spec, day, _merged(days, day))

    run.together([start.spec for start in starts.values()], work)
    if advanced:
        state.write(advanced)


def _key(spec: Spec) -> str:
    """A day's moments depend neither on how its rows are found, nor on when the days end."""
    source = replace(spec.source, partition=None, format=None)
    return fingerprint(replace(spec, source=source, end=None))


def _start(
    run: NightlyRun, spec: Spec, manifest: Manifest | None, old: DailyMoments
) -> _Start | None:
    timing = schedule(spec, run.request, manifest.through if manifest else None)
    if timing is None:
        return None
    whole, fits = all_days(spec, timing.newest), manifest and manifest.key == _key(spec)
    if manifest and manifest.format_version == 1:
        fits = format_1.is_for(manifest, spec)
        old = {
            d: m if d == manifest.settled else format_1.with_entries(d, m) for d, m in old.items()
        }
        manifest = replace(manifest, loads={SOURCE: Load(_rows_by_day(old))})
    folded = old.get(manifest.settled) if manifest and manifest.settled else None
    afresh = _Start(spec, timing, manifest, whole, {}, folded)
    if not (manifest and fits) or run.request.rebuild:
        return afresh
    last = max(manifest.loads[SOURCE].rows, default=timing.first)
    waiting = (
        manifest.watermarks[SOURCE].settling
        if SOURCE in manifest.watermarks
        else last - timedelta(1)
    )
    first = min(timing.first, (waiting or last) + timedelta(1))
    if manifest.settled and (
        first <= manifest.settled or (spec.end or date.max) < manifest.settled
    ):
        if run.request.since or (spec.end or date.max) < manifest.settled:
            return afresh
        first = manifest.settled + timedelta(1)
    # The stored days after a backfill can stay as they are.
    days = Days(max(first, whole.first or first), spec.last_day(run.request.as_of))
    kept: DailyMoments = {
        day: each for day, each in old.items() if day and whole.holds(day) and not days.holds(day)
    }
    return _Start(spec, timing, manifest, days, kept)


def _measured(
    source: SourceRows, starts: Mapping[int, _Start], as_of: date
) -> tuple[Mapping[tuple[int, date | None], ExperimentMoments], bool]:
    """By experiment and day, and whether the early days had to be folded to fit the driver."""
    _log.info("Reading %s", ", ".join(start.spec.name for start in starts.values()))
    rows = source.independent_rows()
    try:
        return measure_together({n: replace(own, day="day") for n, own in rows.items()}), False
    except TooManyCellsError:
        if len(rows) > 1:
            raise
    ((number, own),) = rows.items()
    first = sql.date(starts[number].foldable(as_of))
    return measure_together({number: replace(own, day=f"IF(day < {first}, {first}, day)")}), True


def _advanced(
    run: NightlyRun, start: _Start, fresh: DailyMoments, is_folded: bool
) -> tuple[Manifest, DailyMoments]:
    spec, key = start.spec, _key(start.spec)
    days = {day: replace(each, fingerprint=key) for day, each in (start.kept | fresh).items()}
    loads = {SOURCE: Load(_rows_by_day(days))}
    if start.manifest and not run.request.rebuild:
        history.refuse(history.lost_history(spec, start.manifest, loads, start.days, run.catalog))
        if start.folded and start.manifest.settled:
            history.refuse(history.lost_from_fold(start.folded, start.manifest.settled, loads))
    if not any(days):
        raise NoRowsError(spec, start.days)
    watermarks = next_watermarks(spec, start.timing.through, loads[SOURCE].rows, None)
    settled = start.manifest.settled if start.manifest and start.kept else None
    if is_folded:
        settled = max(start.foldable(run.request.dates[0]), settled or date.min)
    if sum(len(each.cells) * len(each.vectors) for each in days.values()) > MOST_STATE_ROWS:
        horizon = min(watermarks.settled or date.min, run.request.dates[0])
        days, settled = _folded(days, horizon), max(horizon, settled or horizon)
    selection = source_selection(spec)
    return Manifest(
        key, start.timing.through, settled, selection, {SOURCE: watermarks}, loads
    ), days


def _rows_by_day(days: DailyMoments) -> RowsByDay:
    counts = [entered_by_day(each) for each in days.values()]
    return dict(sorted(item for each in counts for item in each.items()))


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
