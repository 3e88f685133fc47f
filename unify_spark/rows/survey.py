"""A first look at each table's days, from its time column and its filters alone.

It tells which days of a fact need reading, whether a load has stalled, whether a fact's times are
only dates, and whether the units are few enough to be broadcast.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from types import MappingProxyType
from typing import NamedTuple

from pyspark.sql import DataFrame, Row

from unify_spark.engine import sql
from unify_spark.engine.frames import aggregate, union_all
from unify_spark.errors import DataError, NothingToCompareError, blamed_on
from unify_spark.moments.experiment import SOURCE, RowsByDay
from unify_spark.rows.facts import FactTable
from unify_spark.rows.horizons import Horizons, horizon_of
from unify_spark.rows.unit_plan import UnitPlan
from unify_spark.tables.clock import DAY_MICROS, Days, start_micros

_ONE_UNIT_IN = 64  # Enough to tell a million units from a million and a tenth.


class Load(NamedTuple):
    """A table's rows by day. If its times are all midnights, `day_zone` is their zone."""

    rows: RowsByDay = MappingProxyType({})
    day_zone: str | None = None

    def day_zones(self, local: str) -> set[str | None]:
        """All that fit its rows. In London's winter, a local midnight is one in UTC too."""
        if self.day_zone and all(
            start_micros(d, local) == start_micros(d, "UTC") for d in self.rows
        ):
            return {local, "UTC"}
        return {self.day_zone}


def shared_day_zone(loads: Sequence[Load], local: str, table: str) -> str | None:
    """The one way to read all these parts of a table. A part with no rows has no say."""
    zones = [load.day_zones(local) for load in loads if load.rows]
    fitting = set.intersection(*zones) if zones else {None}
    if not fitting:
        raise DataError(f"{table} was a table of days, and now has times; use --rebuild")
    return local if local in fitting else fitting.pop()


@dataclass(frozen=True)
class Survey:
    """`loads` are by experiment and name. `units` estimates the units that are in the days read."""

    loads: Mapping[int, Mapping[str, Load]] = field(default_factory=dict)
    units: int = 0


def survey(plan: UnitPlan, horizons: Horizons, stored: Mapping[int, Mapping[str, Load]]) -> Survey:
    """Two actions, however many tables. Days up to a horizon are taken from `stored`."""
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

    exposures = _collect(
        plan, [frame for source in plan.sources for frame in _count(plan, source.frame)]
    )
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
    ranges = {
        fact: [days for (own, _), days in wanted.items() if own is fact] for fact in plan.facts
    }
    events = _collect(
        plan, [_count_events(fact, Days.hull(own)) for fact, own in ranges.items() if own]
    )
    for (fact, number), days in wanted.items():
        whole, by_filter = _loads(fact, [r for r in events if r["fact"] == fact.number], days)
        record(number, fact.load, fact.load, whole)
        # One kind of event can stall while the table's others go on.
        is_from_the_start = days.first == min(loads[number][SOURCE].rows)
        for name, (table, where) in plan.spec(number).filtered_loads.items():
            is_whole = is_from_the_start or name in stored.get(number, {})
            if table == fact.load and where in by_filter and is_whole:
                record(number, fact.load, name, by_filter[where])
        if not loads[number][fact.load].rows and not fact.has_rows(Days(last=days.last)):
            # An empty table would give every unit a zero, and so a scorecard that looks whole.
            with blamed_on(plan.spec(number).name):
                until = Days(last=days.last).described()
                raise NothingToCompareError(f"the fact table {fact.described} has no rows{until}")
    return Survey(loads, sum(row["units"] for row in exposures))


def _collect(plan: UnitPlan, frames: list[DataFrame]) -> list[Row]:
    with plan.sources[0].table.guards.explained():
        return union_all(frames).collect() if frames else []


def _count(plan: UnitPlan, rows: DataFrame) -> list[DataFrame]:
    by_day = aggregate(rows, ["experiment", "day"], ["count(1) AS rows", "max(0L) AS units"])
    if not plan.facts:
        return [by_day]
    some = rows.where(f"pmod(xxhash64(unit), {_ONE_UNIT_IN}) = 0")
    units = aggregate(some, ["experiment"], [f"count(DISTINCT unit) * {_ONE_UNIT_IN} AS units"])
    return [by_day, units.selectExpr("experiment", "CAST(NULL AS DATE)", "0L", "bigint(units)")]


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


def _count_events(fact: FactTable, days: Days) -> DataFrame:
    clock = fact.clock
    in_utc = replace(clock, zone="UTC")
    is_midnight = {"local": "true", "utc": "false"}
    if clock.kind == "TIMESTAMP_NTZ":
        is_midnight["local"] = f"pmod({in_utc.instant}, {DAY_MICROS}) = 0"
    elif clock.kind == "TIMESTAMP":
        local = f"unix_micros(from_utc_timestamp({clock.value}, {sql.string(clock.zone)}))"
        times = {"local": clock.instant if clock.zone == "UTC" else local, "utc": clock.instant}
        is_midnight = {name: f"pmod({time}, {DAY_MICROS}) = 0" for name, time in times.items()}
    # West of Greenwich, a day that is stamped at midnight in UTC falls on the day before.
    rows = fact.table.frame.where(clock.within(days.widened(int(clock.zone != "UTC"))))
    passes = {f"_unify_passes{i}": own for i, own in enumerate(fact.conditions.values())}
    passing = ", ".join(f"sum({name})" for name in passes)
    return aggregate(
        rows.selectExpr("*", *(f"IF({own}, 1L, 0L) AS {name}" for name, own in passes.items())),
        [f"{clock.day} AS local_day"],
        [
            f"max({fact.number}) AS fact",
            "count(1) AS rows",
            f"CAST(array({passing}) AS ARRAY<BIGINT>) AS passing",
            *[f"min(IF({holds}, 1, 0)) AS {name}" for name, holds in is_midnight.items()],
            f"min({in_utc.day}) AS utc_day",
        ],
    )


def _loads(fact: FactTable, counts: list[Row], days: Days) -> tuple[Load, dict[str, Load]]:
    """The table's, and by filter those of the rows that pass it."""

    def within(column: str) -> list[Row]:
        return [row for row in counts if row[column] and days.holds(row[column])]

    def by(column: str, zone: str | None) -> tuple[Load, dict[str, Load]]:
        rows = within(column)
        return Load({row[column]: row["rows"] for row in rows}, zone), {
            where: Load({row[column]: row["passing"][i] for row in rows if row["passing"][i]})
            for i, where in enumerate(fact.conditions)
        }

    choices = [("local", "local_day", fact.clock.zone), ("utc", "utc_day", "UTC")]
    for flag, column, zone in choices if fact.clock.kind != "DATE" else ():
        if within(column) and all(row[flag] for row in within(column)):
            return by(column, zone)
    return by("local_day", None)
