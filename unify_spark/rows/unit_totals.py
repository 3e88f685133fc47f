"""Partial totals by unit. A ledger's rows can be merged, stored, and cut off at any day.

Its columns:
  unit, day     whose totals these are, and of which day
  part          0 for the source; 1, 2, ... for the fact tables
  skipped       why these rows belong to no unit, or null
  arm, entered  the rows' arm, and their first instant
  labels        the rows' values of segments and text covariates
  row_count     how many rows there were
  totals        the part's slots, in the order of the layout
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
SOURCE_PART = 0


class Slot(NamedTuple):
    """One mergeable number. `value` is SQL in the source's part, and a FactValue in a fact's."""

    value: Hashable
    merge: str  # sum or max
    counts: bool = False


@dataclass
class Layout:
    """The slots of each part. `signature` names them, to tell whether stored totals still fit."""

    parts: dict[int, list[Slot]] = field(default_factory=lambda: {SOURCE_PART: []})
    signature: list[str] = field(default_factory=list)

    def rolled_up(self, name: str, part: int, value: Hashable, rollup: str) -> str:
        """Reserve slots for a value, and give SQL for its roll-up over the merged totals."""
        total = self._reserve(name, part, Slot(value, "max" if rollup == "max" else "sum"))
        if rollup != "mean":
            return total
        return f"({total} / nullif({self._reserve(name, part, Slot(value, 'sum', True))}, 0))"

    def merged(self) -> list[str]:
        """Aggregates that merge ledger rows into one column per slot."""
        return [
            f"{slot.merge}(IF(part = {part}, get(totals, {i}), NULL)) AS {_column(part, i)}"
            for part, slots in self.parts.items()
            for i, slot in enumerate(slots)
        ]

    def _reserve(self, name: str, part: int, slot: Slot) -> str:
        slots = self.parts.setdefault(part, [])
        if slot not in slots:
            slots.append(slot)
        column = _column(part, slots.index(slot))
        self.signature.append(f"{name}={column}")
        return column


def _column(part: int, position: int) -> str:
    return f"part{part}_{position}"


def total_of(slot: Slot, value: str) -> str:
    """The aggregate that fills a slot from rows."""
    value = f"nanvl({value}, NULL)"
    return f"CAST(count({value}) AS DOUBLE)" if slot.counts else f"{slot.merge}({value})"


def source_ledger(source: SourceRows, layout: Layout, by_day: bool, text_units: bool) -> DataFrame:
    """`text_units` makes identifiers comparable between tables, at some cost in speed."""
    assert source.unit is not None
    unit = "unit"
    if text_units or not isinstance(source.unit.type, types.IntegralType):
        unit = label_sql("unit", source.unit.type)
    untimed = "day IS NULL" if source.clock else "false"
    keys = dict.fromkeys(key.column for key in [source.arm, *source.labels.values()] if key)
    totals = [total_of(slot, str(slot.value)) for slot in layout.parts[SOURCE_PART]]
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
        f"{SOURCE_PART} AS part",
        "CASE WHEN untimed THEN 'missing_time' WHEN unit_key IS NULL THEN 'missing_unit'"
        f" WHEN {unassigned} THEN 'missing_arm' END AS skipped",
        f"{arm} AS arm",
        "entered",
        f"{labels} AS labels",
        "row_count",
        "totals",
    )


def fold(
    ledger: DataFrame, layouts: Mapping[str, Layout], settled: Mapping[str, date]
) -> DataFrame:
    """Merge each experiment's days up to its settled one into that day, so that the ledger grows
    with units and not with nights. `ledger` has an `experiment` column."""
    horizon = sql.case("experiment", {sql.string(n): sql.date(day) for n, day in settled.items()})
    merges = {
        sql.string(f"{part}:{name}"): sql.doubles(
            [f"{slot.merge}(get(totals, {i}))" for i, slot in enumerate(slots)]
        )
        for name, layout in layouts.items()
        for part, slots in layout.parts.items()
    }
    keys = ["experiment", "unit", "folded_day", "part", "skipped", "arm", "labels"]
    totals = sql.case("concat(part, ':', experiment)", merges)
    merged = aggregate(
        ledger.selectExpr("*", f"IF(day < {horizon}, {horizon}, day) AS folded_day"),
        keys,
        ["min(entered) AS entered", "sum(row_count) AS row_count", f"{totals} AS totals"],
    )
    return merged.withColumnRenamed("folded_day", "day").select("experiment", *COLUMNS)
