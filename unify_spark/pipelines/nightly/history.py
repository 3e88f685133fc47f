"""Refuses to replace what the state has counted by less."""

from collections.abc import Mapping
from datetime import date, timedelta

from unify_spark.checks.gaps import Gap, is_unlikely, launch_day
from unify_spark.errors import DataError, counted
from unify_spark.moments.days import RowsByDay
from unify_spark.moments.experiment import SOURCE, ExperimentMoments
from unify_spark.rows.units.loads import Load
from unify_spark.spec import Spec
from unify_spark.spec.fingerprint import source_selection
from unify_spark.store.manifest import Manifest
from unify_spark.tables.catalog import Catalog
from unify_spark.tables.clock import Days, read_clock

# A correction may take a quiet day's few rows.
_FEW_ROWS, _CORRECTED_SHARE = 5, 0.01
_DAY = timedelta(1)


def counted_by(result: ExperimentMoments) -> Manifest:
    """A result, as the manifest of the rows that it counted."""
    return Manifest(
        result.fingerprint or "",
        result.as_of or date.min,
        selection=result.selection or "unknown",
        loads={name: Load(rows) for name, rows in result.loads.items()},
    )


def lost_history(
    spec: Spec, manifest: Manifest, loads: Mapping[str, Load], days: Days, catalog: Catalog
) -> str | None:
    """In words, the rows of these days that the state had and the tables no longer have."""
    is_same_source = manifest.selection in (None, source_selection(spec))
    first = min(loads[SOURCE].rows, default=None)
    for name, load in loads.items():
        if name in spec.filtered_loads:  # A row may stop passing a filter, and is not lost.
            continue
        before = {d: n for d, n in manifest.loads.get(name, Load()).rows.items() if days.holds(d)}
        if name != SOURCE:  # A fact is counted from the first exposure on.
            before = {d: n for d, n in before.items() if d >= (first or d)}
            # Another time zone moves rows between days.
            is_moved = not is_same_source and _reaches_as_far(before, load.rows)
            lost = [] if is_moved else _lost_days(before, load.rows)
        elif is_same_source:
            lost = _lost_days(before, load.rows)
        else:  # Another filter takes other rows, so only the table itself can tell.
            lost = [min(before)] if before and not _reaches_back(spec, min(before), catalog) else []
        if lost:
            table = spec.source.location if name == SOURCE else name
            return f"{table} has lost the rows of {counted(len(lost), 'day')} from {lost[0]} on"
    return None


def late_start(loads: Mapping[str, Load]) -> str | None:
    """The same for state that did not count its facts' rows: they must start with the exposures."""
    launch = launch_day(loads[SOURCE].rows)
    for name, (rows, _) in loads.items():
        if launch and (not rows or is_unlikely(rows, Gap(launch - _DAY, min(rows) - _DAY))):
            return f"{name} seems to have lost its rows from {launch} on"
    return None


def lost_from_fold(folded: ExperimentMoments, last: date, loads: Mapping[str, Load]) -> str | None:
    """The same for days that format version 1 merged, of which only the total is known."""
    before = sum(int(folded.units[i]) for i in folded.totals())
    gone = before - sum(count for day, count in loads[SOURCE].rows.items() if day <= last)
    if sum(folded.entries.values()) >= before or gone < max(_FEW_ROWS, _CORRECTED_SHARE * before):
        return None
    return f"the spec no longer finds {counted(gone, 'row')} from the days up to {last}"


def refuse(loss: str | None) -> None:
    if loss:
        raise DataError(
            f"{loss}, which the state has counted; the state is kept: restore the rows, undo the "
            "edit if the spec was changed, or use --rebuild to start again from what is left"
        )


def _lost_days(before: RowsByDay, now: RowsByDay) -> list[date]:
    halved = [day for day in sorted(before) if 2 * now.get(day, 0) < before[day]]
    gone = sum(before[day] - now.get(day, 0) for day in halved)
    return halved if gone >= _FEW_ROWS or not now else []


def _reaches_as_far(before: RowsByDay, now: RowsByDay) -> bool:
    if not (before and now):
        return False
    kept = sum(count for day, count in now.items() if day <= max(before) + _DAY)
    return min(now) <= min(before) + _DAY and 2 * kept > sum(before.values())


def _reaches_back(spec: Spec, day: date, catalog: Catalog) -> bool:
    table = catalog.open(spec.source, zone=spec.timezone)
    clock = read_clock(table, spec.source, spec.timezone)
    return not table.frame.where(
        f"{clock.within(Days(last=day))} AND {clock.value} IS NOT NULL"
    ).isEmpty()
