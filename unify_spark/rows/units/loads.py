"""A table's rows by day, and how a fact's are counted."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

from pyspark.sql import DataFrame, Row

from unify_spark.engine import sql
from unify_spark.engine.frames import aggregate, union_all
from unify_spark.errors import DataError
from unify_spark.moments.days import RowsByDay
from unify_spark.rows.metrics.facts import FactTable
from unify_spark.rows.units.plan import UnitPlan
from unify_spark.tables.clock import DAY_MICROS, Days, start_micros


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


def fact_loads(
    plan: UnitPlan, wanted: Mapping[tuple[FactTable, int], Days]
) -> dict[tuple[FactTable, int], dict[str, Load]]:
    """For each fact and experiment, the table's load and those of its filters, since one kind of
    event can stall while the table's others go on."""
    ranges = {
        fact: [days for (own, _), days in wanted.items() if own is fact] for fact in plan.facts
    }
    events = collected(
        plan, [_count_events(fact, Days.hull(own)) for fact, own in ranges.items() if own]
    )
    found = {}
    for (fact, number), days in wanted.items():
        whole, by_filter = _loads(fact, [r for r in events if r["fact"] == fact.number], days)
        found[fact, number] = {fact.load: whole} | {
            name: by_filter[where]
            for name, (table, where) in plan.spec(number).filtered_loads.items()
            if table == fact.load and where in by_filter
        }
    return found


def collected(plan: UnitPlan, frames: list[DataFrame]) -> list[Row]:
    with plan.sources[0].table.guards.explained():
        return union_all(frames).collect() if frames else []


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
