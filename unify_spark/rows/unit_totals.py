"""Partial totals by unit. They can be merged, stored, and cut off at any day.

Their columns:
  unit, day     whose totals these are, and of which day
  part          the table's number: 0 for the source; 1, 2, ... for the fact tables
  skipped       why these rows belong to no unit, or null
  arm, entered  the rows' arm, and their first instant
  labels        the rows' values of segments and text covariates
  row_count     how many rows there were
  totals        the table's accumulators, in the order of the layout
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

from pyspark.sql import DataFrame, types

from unify_spark.engine import sql
from unify_spark.engine.frames import aggregate
from unify_spark.rows.source import SourceRows
from unify_spark.tables.table import label_sql

COLUMNS = ("unit", "day", "part", "skipped", "arm", "entered", "labels", "row_count", "totals")
SOURCE_TABLE = 0


class Accumulator(NamedTuple):
    """One mergeable number. `value` is SQL in the source, and a FactValue in a fact table."""

    value: Hashable
    merge: str  # sum or max
    counts: bool = False


@dataclass
class Layout:
    """Each table's accumulators. `signature` tells whether stored totals still fit them."""

    tables: dict[int, list[Accumulator]] = field(default_factory=lambda: {SOURCE_TABLE: []})
    signature: list[str] = field(default_factory=list)

    def rolled_up(self, name: str, table: int, value: Hashable, rollup: str) -> str:
        """Reserve accumulators for a value, and give SQL for its roll-up over the merged totals."""
        total = self._reserve(name, table, Accumulator(value, "max" if rollup == "max" else "sum"))
        if rollup != "mean":
            return total
        count = self._reserve(name, table, Accumulator(value, "sum", True))
        return f"({total} / nullif({count}, 0))"

    def merged(self) -> list[str]:
        """Aggregates that merge totals into one column per accumulator."""
        return [
            f"{each.merge}(IF(part = {table}, get(totals, {i}), NULL)) AS {_column(table, i)}"
            for table, accumulators in self.tables.items()
            for i, each in enumerate(accumulators)
        ]

    def _reserve(self, name: str, table: int, accumulator: Accumulator) -> str:
        accumulators = self.tables.setdefault(table, [])
        if accumulator not in accumulators:
            accumulators.append(accumulator)
        column = _column(table, accumulators.index(accumulator))
        self.signature.append(f"{name}={column}")
        return column


def _column(table: int, position: int) -> str:
    return f"part{table}_{position}"


def total_of(accumulator: Accumulator, value: str) -> str:
    """The aggregate that fills a accumulator from rows."""
    value = f"nanvl({value}, NULL)"
    return (
        f"CAST(count({value}) AS DOUBLE)" if accumulator.counts else f"{accumulator.merge}({value})"
    )


def source_totals(source: SourceRows, layout: Layout, by_day: bool, text_units: bool) -> DataFrame:
    """`text_units` makes identifiers comparable between tables, at some cost in speed."""
    assert source.unit is not None
    unit = "unit"
    if text_units or not isinstance(source.unit.type, types.IntegralType):
        unit = label_sql("unit", source.unit.type)
    untimed = "day IS NULL" if source.clock else "false"
    keys = dict.fromkeys(key.column for key in [source.arm, *source.labels.values()] if key)
    totals = [
        total_of(accumulator, str(accumulator.value)) for accumulator in layout.tables[SOURCE_TABLE]
    ]
    grouped = aggregate(
        source.frame,
        [f"IF({untimed}, NULL, {unit}) AS unit_key", f"{untimed} AS untimed", *keys]
        + (["day"] if by_day else []),
        [
            f"{'min(instant)' if source.clock else '0L'} AS entered",
            "count(1) AS row_count",
            f"{sql.doubles(totals)} AS totals",
        ],
    )
    labels = sql.string_array([label_sql(*key) for key in source.labels.values()])
    arm = label_sql(*source.arm) if source.arm else sql.NULL_STRING
    unassigned = f"{arm} IS NULL" if source.arm else "false"
    return grouped.selectExpr(
        f"IF({unassigned}, NULL, unit_key) AS unit",
        "day" if by_day else "CAST(NULL AS DATE) AS day",
        f"{SOURCE_TABLE} AS part",
        "CASE WHEN untimed THEN 'missing_time' WHEN unit_key IS NULL THEN 'missing_unit'"
        f" WHEN {unassigned} THEN 'missing_arm' END AS skipped",
        f"{arm} AS arm",
        "entered",
        f"{labels} AS labels",
        "row_count",
        "totals",
    )


def fold(
    unit_totals: DataFrame, layouts: Mapping[str, Layout], settled: Mapping[str, date]
) -> DataFrame:
    """Merge each experiment's days up to its settled one into that day, so that the state grows
    with units and not with nights. `unit_totals` has an `experiment` column."""
    horizon = sql.case("experiment", {sql.string(n): sql.date(day) for n, day in settled.items()})
    merges = {
        sql.string(f"{table}:{name}"): sql.doubles(
            [f"{accumulator.merge}(get(totals, {i}))" for i, accumulator in enumerate(accumulators)]
        )
        for name, layout in layouts.items()
        for table, accumulators in layout.tables.items()
    }
    keys = ["experiment", "unit", "folded_day", "part", "skipped", "arm", "labels"]
    totals = sql.case("concat(part, ':', experiment)", merges)
    merged = aggregate(
        unit_totals.selectExpr("*", f"IF(day < {horizon}, {horizon}, day) AS folded_day"),
        keys,
        ["min(entered) AS entered", "sum(row_count) AS row_count", f"{totals} AS totals"],
    )
    return merged.withColumnRenamed("folded_day", "day").select("experiment", *COLUMNS)
