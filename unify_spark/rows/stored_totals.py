"""Unit totals as the state holds them: an array for each period and kind of storage."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from pyspark.sql import DataFrame

from unify_spark.engine import sql
from unify_spark.rows.accumulators import STORAGE_TYPES, Accumulator
from unify_spark.rows.horizons import ONCE, PERIODS
from unify_spark.rows.unit_plan import UnitPlan

WHO = ("entered", "arm", "labels")
ARRAYS = [f"{period}_{storage}" for storage in STORAGE_TYPES for period in (ONCE, *PERIODS)]


class Stored(NamedTuple):
    """State as `UnitTotals.to_store` gives it. `positions` finds each experiment's totals in it."""

    frame: DataFrame
    positions: Mapping[int, Mapping[str, int]]
    units: int


def from_store(plan: UnitPlan, stored: Stored) -> DataFrame:
    """What `UnitTotals.frame` gives, from state that holds all the days."""
    every_period = dict.fromkeys(plan.experiments, PERIODS)
    totals = [
        f"{total.merged(loaded(plan, stored, total, every_period))} AS {column}"
        for total, column in plan.accumulators.columns.items()
    ]
    counted = f"{sql.in_pieces('counted', 'counted')} AS counted"
    return stored.frame.selectExpr(
        "experiment", counted, f"{stored_unit(plan)} AS unit", *WHO, *totals
    )


def stored_arrays(plan: UnitPlan, value: Callable[[Accumulator, str], str]) -> list[str]:
    """The columns of the state. `value` gives SQL for an accumulator in a period."""
    columns = []
    for storage, kind in STORAGE_TYPES.items():
        for period in (ONCE, *PERIODS):
            arrays = {}
            for number in plan.experiments:
                totals = plan.accumulators.of(number, storage, period == ONCE)
                usual, rare = (
                    [value(total, period) for total in totals if total.is_rare == is_rare]
                    for is_rare in (False, True)
                )
                may_be_idle = storage == "numbers" and period in PERIODS[1:]
                arrays[number] = f"CAST({_array(usual, rare, may_be_idle)} AS ARRAY<{kind}>)"
            columns.append(f"{sql.pick('experiment', arrays)} AS {period}_{storage}")
    return columns


def _array(usual: list[str], rare: list[str], may_be_idle: bool) -> str:
    """A null takes Parquet as long as a number, and `get` gives null beyond an array's end."""
    if not usual + rare:
        return "NULL"
    array = f"array({', '.join(usual or rare)})"
    if usual and rare:
        listed, empty = ", ".join(rare), sql.doubles([])
        array = f"concat({array}, IF(coalesce({listed}) IS NULL, {empty}, array({listed})))"
    if may_be_idle:
        return f"IF(coalesce({', '.join(usual + rare)}) IS NULL, NULL, {array})"
    return array


def stored_unit(plan: UnitPlan) -> str:
    if plan.has_whole_units:
        # Or 007 and 7, which were two units, would become one.
        number = "try_cast(unit AS BIGINT)"
        return f"coalesce(unit_number, IF(CAST({number} AS STRING) = unit, {number}, NULL))"
    return "coalesce(unit, CAST(unit_number AS STRING))"


def loaded(
    plan: UnitPlan, stored: Stored, total: Accumulator, periods_of: Mapping[int, tuple[str, ...]]
) -> list[str]:
    """SQL over the arrays for a total's parts, in these periods of each experiment."""
    positions = {
        number: stored.positions[number][name]
        for number in plan.accumulators.users[total] & set(stored.positions)
        for name, each in plan.accumulators.names[number].items()
        if each == total and name in stored.positions[number]
    }
    # Another experiment's instant would be taken for this one's, and any other total goes unread.
    readers = stored.positions if total in plan.accumulators.milestones else ()
    absent = dict.fromkeys([*readers, *plan.accumulators.users[total]], total.null)
    parts = []
    for period in (ONCE,) if total.is_once else PERIODS:
        values = {
            number: f"get({period}_{total.storage}, {position})"
            for number, position in positions.items()
            if total.is_once or period in periods_of[number]
        }
        if values:
            parts.append(sql.pick("experiment", absent | values))
    return parts
