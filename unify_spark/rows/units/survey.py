"""A first look at each table's days, from its time column and its filters alone.

It tells which days of a fact need reading, whether a load has stalled, and whether a fact's times
are only dates.
"""

import logging
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import date, timedelta
from statistics import fmean
from types import MappingProxyType
from typing import NamedTuple

from unify_spark.engine.frames import aggregate
from unify_spark.errors import DataError, NothingToCompareError, blamed_on
from unify_spark.moments.days import RowsByDay, busy_days
from unify_spark.moments.experiment import SOURCE
from unify_spark.rows.metrics.facts import FactTable
from unify_spark.rows.units.horizons import Horizons, horizon_of
from unify_spark.rows.units.loads import Load, collected, fact_loads, shared_day_zone
from unify_spark.rows.units.plan import UnitPlan
from unify_spark.spec import Spec
from unify_spark.tables.clock import Days

_LOOK_AROUND = timedelta(14)
# By this age a table has shown each day of rest twice, and the rows after them.
_GROWN_UP = timedelta(17)
_BUSY = 4  # With fewer rows a day, a day or two without any raise no alarm.

_log = logging.getLogger(__name__)


class TableDays(NamedTuple):
    """One experiment's, as its moments keep them."""

    loads: Mapping[str, RowsByDay] = MappingProxyType({})
    weeks_before: Mapping[str, RowsByDay] = MappingProxyType({})
    days_after: Mapping[str, RowsByDay] = MappingProxyType({})


@dataclass(frozen=True)
class Survey:
    """`loads` are by experiment and name. `source_rows` counts those in the days read."""

    loads: Mapping[int, Mapping[str, Load]] = field(default_factory=dict)
    source_rows: int = 0
    weeks_before: Mapping[int, Mapping[str, RowsByDay]] = field(default_factory=dict)
    days_after: Mapping[int, Mapping[str, RowsByDay]] = field(default_factory=dict)

    def days_of(self, number: int) -> TableDays:
        rows = {name: load.rows for name, load in self.loads[number].items()}
        return TableDays(rows, self.weeks_before.get(number, {}), self.days_after.get(number, {}))

    def last_day(self, number: int, names: Collection[str]) -> date | None:
        """The last with rows in the source or in these tables. A few stray rows do not count, and
        if the tables are sparse, then all of the experiment's others speak for them."""
        loads = self.loads.get(number, {})
        own = [busy_days(loads[name].rows) for name in names if name in loads]
        tables = [SOURCE, *names] if any(own) else list(loads)
        rows = [loads[name].rows for name in tables if name in loads]
        return max((day for each in rows for day in busy_days(each) or each), default=None)


def survey(plan: UnitPlan, horizons: Horizons, stored: Mapping[int, Mapping[str, Load]]) -> Survey:
    """One action for all sources and one for all facts. `stored` has the days up to a horizon."""
    loads: dict[int, dict[str, Load]] = {number: {} for number in plan.experiments}

    def record(number: int, table: str, name: str, fresh: Load) -> None:
        old = stored.get(number, {}).get(name, Load())
        known = horizon_of(horizons, number, table).known or date.min
        kept = {day: count for day, count in old.rows.items() if day <= known}
        spec, day_zone = plan.spec(number), old.day_zone if kept else fresh.day_zone
        if kept and day_zone:
            with blamed_on(spec.name):
                day_zone = shared_day_zone([Load(kept, day_zone), fresh], spec.timezone, name)
        loads[number][name] = Load(dict(sorted({**kept, **fresh.rows}.items())), day_zone)

    by_day = ["experiment", "day"], ["count(1) AS rows"]
    exposures = collected(plan, [aggregate(source.frame, *by_day) for source in plan.sources])
    for number in loads:
        rows = {
            row["day"]: row["rows"]
            for row in exposures
            if row["experiment"] == number and row["day"]
        }
        record(number, SOURCE, SOURCE, Load(rows))
    wanted = {
        (fact, number): _days(plan, number, fact, horizons, loads[number][SOURCE].rows, stored)
        for fact in plan.facts
        for number in fact.reach
        if loads[number][SOURCE].rows
    }
    for (fact, number), found in fact_loads(plan, wanted).items():
        days = wanted[fact, number]
        is_from_the_start = days.first == min(loads[number][SOURCE].rows)
        for name, load in found.items():
            if name == fact.load or is_from_the_start or name in stored.get(number, {}):
                record(number, fact.load, name, load)
        if not loads[number][fact.load].rows and not fact.has_rows(Days(last=days.last)):
            # An empty table would give every unit a zero, and so a scorecard that looks whole.
            with blamed_on(plan.spec(number).name):
                until = Days(last=days.last).described()
                raise NothingToCompareError(f"the fact table {fact.described} has no rows{until}")
    source_rows = sum(row["rows"] for row in exposures)
    return Survey(loads, source_rows, _weeks_before(plan, loads), _days_after(plan, loads))


def _weeks_before(
    plan: UnitPlan, loads: Mapping[int, Mapping[str, Load]]
) -> dict[int, dict[str, RowsByDay]]:
    wanted = {}
    for number, own in loads.items():
        entered, spec = own[SOURCE].rows, plan.spec(number)
        if not entered:
            continue
        first, last = min(entered), plan.experiments[number].member.days.last or max(entered)
        for fact in plan.facts_of(number):
            if any(may_rest(rows, first, last) for rows in _counts_of(fact, spec, own)):
                wanted[fact, number] = Days(first - _LOOK_AROUND, first - timedelta(1))
    return _other_days(plan, wanted)


def _days_after(
    plan: UnitPlan, loads: Mapping[int, Mapping[str, Load]]
) -> dict[int, dict[str, RowsByDay]]:
    """For a fact that lacks an experiment's last day: rows that resume show a holiday, and not a
    stalled load."""
    wanted = {}
    for number, own in loads.items():
        spec, days = plan.spec(number), plan.experiments[number].member.days
        until = plan.experiments[number].member.as_of or date.max
        if not (spec.end and spec.end == days.last and until > spec.end):
            continue
        for fact in plan.facts_of(number):
            if any(rows and max(rows) < spec.end for rows in _counts_of(fact, spec, own)):
                after = Days(spec.end + timedelta(1), min(until, spec.end + _LOOK_AROUND))
                wanted[fact, number] = after
    return _other_days(plan, wanted)


def _counts_of(fact: FactTable, spec: Spec, loads: Mapping[str, Load]) -> list[RowsByDay]:
    """The table's rows by day, and those of each of its filters."""
    filtered = [name for name, each in spec.filtered_loads.items() if each.table == fact.load]
    return [loads[name].rows for name in [fact.load, *filtered] if name in loads]


def _other_days(
    plan: UnitPlan, wanted: Mapping[tuple[FactTable, int], Days]
) -> dict[int, dict[str, RowsByDay]]:
    found: dict[int, dict[str, RowsByDay]] = {}
    try:
        for (_, number), own in fact_loads(plan, wanted).items():
            found.setdefault(number, {}).update({n: e.rows for n, e in own.items() if e.rows})
    except DataError as error:  # These rows count for nothing, so a bad one must not stop the job.
        _log.warning("A day of rest may look like a stall, as other weeks are unread: %s", error)
    return found


def may_rest(rows: RowsByDay, first: date, last: date) -> bool:
    """Whether a young experiment's busy table has had no rows on some day of the week. Only the
    weeks before can tell a day of rest from a stall."""
    if last - first >= _GROWN_UP or not rows or fmean(rows.values()) < _BUSY:
        return False
    passed = {(first + timedelta(i)).weekday() for i in range((last - first).days + 1)}
    return bool(passed - {day.weekday() for day in rows})


def _days(
    plan: UnitPlan,
    number: int,
    fact: FactTable,
    horizons: Horizons,
    exposures: RowsByDay,
    stored: Mapping[int, Mapping[str, Load]],
) -> Days:
    known = horizon_of(horizons, number, fact.load).known
    is_counted = known and stored.get(number, {}).get(fact.load, Load()).rows
    first = max(known + timedelta(1), min(exposures)) if known and is_counted else min(exposures)
    return Days(first, plan.experiments[number].member.days.last)
