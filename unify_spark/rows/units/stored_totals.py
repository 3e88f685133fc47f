"""Unit totals as the state holds them: in a few arrays for each period.

Lists and bags hold their own period. Numbers are running totals up to their period's end, so a
reader needs only one array. That array is null where the next period added nothing to it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from unify_spark.engine import sql
from unify_spark.engine.workarounds import false_in_small_methods
from unify_spark.rows.columns import (
    STATE,
    UNIT_TOTALS,
    step,
)
from unify_spark.rows.metrics.accumulators import STORAGE_TYPES, Accumulator, Layouts
from unify_spark.rows.units.horizons import ONCE, PERIODS
from unify_spark.rows.units.plan import UnitPlan

# What a unit's first row says of it.
ENTRY_COLUMNS = ("entered", "arm", "labels")


class Part(NamedTuple):
    """SQL for some of a total. It is null wherever its `holder` is, which is quicker to ask."""

    value: str
    holder: str | None = None


# The parts of an experiment's total that fall in a period.
Parts = Callable[[int, Accumulator, str], Sequence[Part]]
# For each experiment's number, where its totals lie in their arrays.
Positions = Mapping[int, Mapping[Accumulator, int]]


class Stored(NamedTuple):
    """State as `UnitTotals.to_store` gives it."""

    frame: DataFrame
    positions: Positions

    def parts(self, number: int, total: Accumulator, periods: Sequence[str]) -> list[Part]:
        """Over the `readable` state, for an experiment's first periods."""
        position = self.positions.get(number, {}).get(total)
        periods = [ONCE] if total.is_once else periods[-1:] if _is_running(total) else periods
        arrays = [] if position is None else [f"{period}_{total.array}" for period in periods]
        # An empty array stays empty, so that a repeated night stores the very same rows.
        return [Part(f"get({a}, {position})", f"IF(size({a}) > 0, 1, NULL)") for a in arrays]


def positions_of(
    plan: UnitPlan, number: int, positions: Mapping[str, int]
) -> dict[Accumulator, int]:
    """A manifest's `positions`, which go by a total's name, for each total itself."""
    names = plan.accumulators.names[number]
    return {total: positions[name] for name, total in names.items() if name in positions}


@step(stored=STATE, gives=UNIT_TOTALS)
def from_store(plan: UnitPlan, stored: Stored) -> DataFrame:
    """What `UnitTotals.frame` gives, from state that holds all the days. A row of nulls, such as
    a manifest's, counts for nothing."""
    parts = partial(stored.parts, periods=PERIODS)
    totals = [
        f"{whole(plan, total, parts)} AS {column}"
        for total, column in plan.accumulators.columns.items()
    ]
    counted = f"coalesce(counted, {false_in_small_methods('counted')}) AS counted"
    return readable(plan, stored.frame).selectExpr(
        "experiment", counted, f"{stored_unit(plan)} AS unit", *ENTRY_COLUMNS, *totals
    )


def whole(
    plan: UnitPlan, total: Accumulator, parts: Callable[[int, Accumulator], Sequence[Part]]
) -> str:
    """SQL for a total on any experiment's row."""
    experiments = sorted(plan.accumulators.used_by[total])
    values = {number: merged(total, parts(number, total)) for number in experiments}
    # Another experiment's instant would be taken for this one's, and any other total goes unread.
    readers = plan.experiments if total in plan.accumulators.milestones else ()
    return sql.pick("experiment", dict.fromkeys(readers, total.null) | values)


def array_types(plan: UnitPlan) -> dict[str, str]:
    """By column. A table gains a column when an experiment first needs it."""
    return {
        f"{period}_{total.array}": f"ARRAY<{STORAGE_TYPES[total.storage]}>"
        for total in plan.accumulators.columns
        for period in _periods(total)
    }


def readable(plan: UnitPlan, state: DataFrame) -> DataFrame:
    """With every array that a part may name, and no running total left to the next period."""
    present = state.columns
    arrays = {n: n if n in present else f"CAST(NULL AS {t})" for n, t in array_types(plan).items()}
    for array in dict.fromkeys(t.array for t in plan.accumulators.columns if _is_running(t)):
        running = [arrays[f"{period}_{array}"] for period in PERIODS]
        for i, period in enumerate(PERIODS):
            arrays[f"{period}_{array}"] = f"coalesce({', '.join(running[i:])})"
    return state.withColumns({name: F.expr(value) for name, value in arrays.items()})


def stored_arrays(plan: UnitPlan, parts: Parts) -> list[str]:
    """The columns of the state."""
    types, columns = array_types(plan), []
    for layouts in plan.accumulators.layouts(plan.experiments):
        array = _Array(layouts, parts, list(plan.experiments))
        for period in _periods(array.example):
            name = f"{period}_{array.example.array}"
            columns.append(f"CAST({array.of(period)} AS {types[name]}) AS {name}")
    return columns


@dataclass(frozen=True)
class _Array:
    """One kind of array. Its SQL is written once for each position, since experiments mostly
    compute a position alike. A branch for each experiment would take Spark long to compile."""

    layouts: Layouts
    parts: Parts
    experiments: Sequence[int]

    @property
    def example(self) -> Accumulator:
        return next(iter(self.layouts.values()))[0]

    def of(self, period: str) -> str:
        if not _is_running(self.example):
            return self._listed([period])
        end = PERIODS.index(period) + 1
        held, following = PERIODS[:end], PERIODS[end : end + 1]
        nothing = sql.doubles([]) if following else "NULL"
        array = f"IF({self._are_idle(held)}, {nothing}, {self._listed(held)})"
        return f"IF({self._are_idle(following)}, NULL, {array})" if following else array

    def _listed(self, periods: Sequence[str]) -> str:
        positions: dict[int, dict[int, str]] = {}
        for number, position, total, parts in self._within(periods):
            positions.setdefault(position, {})[number] = merged(total, parts)
        array = f"array({', '.join(sql.pick('experiment', own) for own in positions.values())})"
        lengths = {number: len(self.layouts.get(number, ())) for number in self.experiments}
        if set(lengths.values()) == {len(positions)}:
            return array
        return f"slice({array}, 1, {sql.look_up('experiment', lengths)})"

    def _are_idle(self, periods: Sequence[str]) -> str:
        holders = [part.holder or part.value for *_, own in self._within(periods) for part in own]
        return sql.all_of(f"{holder} IS NULL" for holder in dict.fromkeys(holders))

    def _within(self, periods: Sequence[str]) -> Iterator[tuple[int, int, Accumulator, list[Part]]]:
        for number, totals in self.layouts.items():
            for position, total in enumerate(totals):
                parts = [part for period in periods for part in self.parts(number, total, period)]
                yield number, position, total, parts


def merged(total: Accumulator, parts: Sequence[Part]) -> str:
    return total.merged([part.value for part in parts])


def _periods(total: Accumulator) -> Sequence[str]:
    return [ONCE] if total.is_once else PERIODS


def _is_running(total: Accumulator) -> bool:
    return total.storage == "numbers" and not total.is_once


def stored_unit(plan: UnitPlan) -> str:
    if plan.has_whole_units:
        # Or 007 and 7, which were two units, would become one.
        number = "try_cast(unit AS BIGINT)"
        return f"coalesce(unit_number, IF(CAST({number} AS STRING) = unit, {number}, NULL))"
    return "coalesce(unit, CAST(unit_number AS STRING))"
