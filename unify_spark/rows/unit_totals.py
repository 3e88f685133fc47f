"""One row for each experiment and unit, with its totals. Full runs and nights both come this way:
a full run is a night that finds no state and keeps none."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from pyspark.sql import DataFrame

from unify_spark.engine import sql
from unify_spark.engine.frames import aggregate, union_by_name
from unify_spark.moments.experiment import SOURCE
from unify_spark.rows.accumulators import STORAGE_TYPES, Accumulator
from unify_spark.rows.event_totals import EventTotals, entry_day_sql, old_until
from unify_spark.rows.facts import FactTable
from unify_spark.rows.horizons import ONCE, PERIODS, Horizons, day_sql, horizon_of
from unify_spark.rows.sketches import compressed
from unify_spark.rows.source_totals import KEYS, no_unit, source_totals
from unify_spark.rows.survey import Survey
from unify_spark.rows.unit_plan import UnitPlan

_WHO = ("entered", "arm", "labels")
_OWN_NUMBER = "IF(experiment < 0, -1 - experiment, experiment)"
_IDENTITY = (f"{_OWN_NUMBER} AS experiment", "experiment >= 0 AS counted")


class Stored(NamedTuple):
    """State as `UnitTotals.to_store` gives it. `positions` finds each experiment's totals in it."""

    frame: DataFrame
    positions: Mapping[int, Mapping[str, int]]
    units: int


@dataclass(frozen=True, eq=False)
class UnitTotals:
    """Frames have `experiment`, `counted`, `unit`, `entered`, `arm`, `labels` and the totals. The
    one row of an experiment that is not counted holds the rows that belong to no unit."""

    plan: UnitPlan
    survey: Survey = field(default_factory=Survey)
    horizons: Horizons = field(default_factory=dict)
    stored: Stored | None = None

    def frame(self) -> DataFrame:
        """With a column for each accumulator."""
        columns = self.plan.accumulators.columns
        totals = [
            f"{self._merged(total, f'new_{name}')} AS {name}" for total, name in columns.items()
        ]
        return self._joined(is_stored=False).selectExpr(*_IDENTITY, "unit", *self._who(), *totals)

    def to_store(self) -> DataFrame:
        """With an array for each period and kind of storage, and `unit_number` for a whole one."""
        text, number = "IF(experiment < 0, NULL, unit)", "CAST(NULL AS BIGINT)"
        if self.plan.has_whole_units:
            text, number = sql.NULL_STRING, text
        unit = [f"{text} AS unit", f"{sql.in_pieces(number, 'unit')} AS unit_number"]

        def value(total: Accumulator, period: str) -> str:
            new = f"new_{self.plan.accumulators.columns[total]}" + f"_{period}" * (period != ONCE)
            merged = self._merged(total, new) if period in (ONCE, PERIODS[0]) else new
            return compressed(merged) if total.kind == "bag" else merged

        arrays = stored_arrays(self.plan, _OWN_NUMBER, value)
        return self._joined(is_stored=True).selectExpr(*_IDENTITY, *unit, *self._who(), *arrays)

    def _who(self) -> list[str]:
        if not self.stored:
            return list(_WHO)
        return [f"IF(is_old, old_{name}, {name}) AS {name}" for name in _WHO]

    def _merged(self, total: Accumulator, new: str) -> str:
        old = [self.plan.accumulators.columns[total]] if self.stored else []
        return total.merged([*old, new])

    def _joined(self, is_stored: bool) -> DataFrame:
        """The state's totals by their own names, and those just read with `new_` in front."""
        plan, registry = self.plan, self.plan.accumulators
        fresh = union_by_name(
            [source_totals(plan, each, self.horizons, is_stored) for each in plan.sources]
        )
        milestones = [registry.columns[total] for total in registry.milestones]
        entries = fresh.selectExpr(
            *KEYS, "entered", *[f"double(NULL) AS {name}" for name in milestones]
        )
        units = fresh
        if self.stored:
            carried = self._carried(self.stored)
            both = entries.union(carried.select(*KEYS, "old_entered", *milestones))
            entries = aggregate(both, KEYS, [f"min({n}) AS {n}" for n in ("entered", *milestones)])
            # Left joins keep the partitioning, so that no wide row is shuffled twice.
            units = entries.select(*KEYS).join(carried, KEYS, "left").join(fresh, KEYS, "left")
        if not plan.facts:
            return units
        stored_units = self.stored.units if self.stored else 0
        events = EventTotals(plan, self.survey, self.horizons, stored_units, is_stored)
        return units.join(events.of(entries), KEYS, "left")

    def _carried(self, stored: Stored) -> DataFrame:
        """A unit whose first day is read again starts afresh."""
        plan, horizons = self.plan, self.horizons

        def entered_by(load: str) -> str:
            days = {
                number: day_sql(old_until(horizons, number, load)) for number in plan.experiments
            }
            return f"entry_day <= {sql.pick('experiment', days)}"

        totals = []
        for total, column in plan.accumulators.columns.items():
            load = total.table.load if isinstance(total.table, FactTable) else SOURCE
            periods = {n: horizon_of(horizons, n, load).carried for n in plan.experiments}
            value = _loaded(plan, stored, total, periods)
            if load != SOURCE:
                value = f"IF({entered_by(load)}, {value}, NULL)"
            totals.append(f"{value} AS {column}")
        rows = stored.frame.selectExpr("*", f"{entry_day_sql(plan)} AS entry_day")
        return rows.where(f"NOT counted OR {entered_by(SOURCE)}").selectExpr(
            "IF(counted, experiment, -1 - experiment) AS experiment",
            f"coalesce({_stored_unit(plan)}, {no_unit(plan)}) AS unit",
            f"{sql.in_pieces('true', 'counted')} AS is_old",
            *[f"{name} AS old_{name}" for name in _WHO],
            *totals,
        )


def from_store(plan: UnitPlan, stored: Stored) -> DataFrame:
    """What `UnitTotals.frame` gives, from state that holds all the days."""
    totals = [
        f"{_loaded(plan, stored, total, dict.fromkeys(plan.experiments, PERIODS))} AS {column}"
        for total, column in plan.accumulators.columns.items()
    ]
    return stored.frame.selectExpr(
        "experiment", "counted", f"{_stored_unit(plan)} AS unit", *_WHO, *totals
    )


def stored_arrays(
    plan: UnitPlan, number: str, value: Callable[[Accumulator, str], str]
) -> list[str]:
    """The columns of the state. `value` gives SQL for an accumulator in a period."""
    columns = []
    for storage, kind in STORAGE_TYPES.items():
        for period in (ONCE, *PERIODS):
            arrays = {}
            for experiment in plan.experiments:
                totals = plan.accumulators.of(experiment, storage, period == ONCE)
                listed = ", ".join(value(total, period) for total in totals)
                array = f"array({listed})" if listed else "NULL"
                if listed and storage == "numbers" and period in PERIODS[1:]:
                    array = (
                        f"IF(coalesce({listed}) IS NULL, NULL, {array})"  # Most units were idle.
                    )
                arrays[experiment] = f"CAST({array} AS ARRAY<{kind}>)"
            columns.append(f"{sql.pick(number, arrays)} AS {period}_{storage}")
    return columns


def _stored_unit(plan: UnitPlan) -> str:
    if plan.has_whole_units:
        return "coalesce(unit_number, try_cast(unit AS BIGINT))"
    return "coalesce(unit, CAST(unit_number AS STRING))"


def _loaded(
    plan: UnitPlan, stored: Stored, total: Accumulator, periods_of: Mapping[int, tuple[str, ...]]
) -> str:
    values = {}
    for number in plan.accumulators.users[total] & set(stored.positions):
        names = [name for name, each in plan.accumulators.names[number].items() if each == total]
        found = [
            stored.positions[number][name] for name in names if name in stored.positions[number]
        ]
        periods = (ONCE,) if total.is_once else periods_of[number]
        values[number] = total.merged(
            [f"get({p}_{total.storage}, {found[0]})" for p in periods if found]
        )
    # Another experiment's instant would be taken for this one's, and any other total goes unread.
    is_for_all = len(values) == len(stored.positions) or total not in plan.accumulators.milestones
    return sql.pick("experiment", values, None if values and is_for_all else total.null)
