"""One row for each experiment and unit, with its totals. Full runs and nights both come this way:
a full run is a night that finds no state and keeps none."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property

from pyspark.sql import DataFrame

from unify_spark.engine import sql
from unify_spark.engine.frames import aggregate, union_all, union_by_name
from unify_spark.engine.guards import Guard
from unify_spark.moments.experiment import SOURCE
from unify_spark.rows.accumulators import Accumulator
from unify_spark.rows.event_slots import EventSlots
from unify_spark.rows.event_totals import EventTotals, entry_day_sql, old_until
from unify_spark.rows.facts import FactTable
from unify_spark.rows.horizons import ONCE, PERIODS, Horizons, day_sql, horizon_of
from unify_spark.rows.sketches import compressed
from unify_spark.rows.source_totals import (
    KEYS,
    no_unit,
    source_entries,
    source_groups,
    unit_aggregates,
)
from unify_spark.rows.stored_totals import ARRAYS, WHO, Stored, loaded, stored_arrays, stored_unit
from unify_spark.rows.survey import Survey
from unify_spark.rows.unit_plan import UnitPlan

_CARRIED = [*(f"old_{name}" for name in WHO), *ARRAYS]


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
        totals = [
            f"{self._value(total, ONCE if total.is_once else PERIODS[0])} AS {name}"
            for total, name in self.plan.accumulators.columns.items()
        ]
        gathered = self._gathered(is_stored=False)
        return gathered.selectExpr("experiment", "counted", "unit", *self._who(), *totals)

    def to_store(self) -> DataFrame:
        """With an array for each period and kind of storage, and `unit_number` for a whole one."""
        text, number = sql.in_pieces("IF(counted, unit, NULL)", "unit"), "CAST(NULL AS BIGINT)"
        if self.plan.has_whole_units:
            text, number = sql.NULL_STRING, text
        unit = [f"{text} AS unit", f"{number} AS unit_number"]

        @cache  # Every experiment asks, and each answer covers them all.
        def value(total: Accumulator, period: str) -> str:
            own = self._value(total, period)
            return compressed(own) if total.kind == "bag" else own

        return self._gathered(is_stored=True).selectExpr(
            "experiment", "counted", *unit, *self._who(), *stored_arrays(self.plan, value)
        )

    def _gathered(self, is_stored: bool) -> DataFrame:
        """A unit's source rows and events meet in one shuffle and one sort. Its state joins them
        there, since an aggregate would copy the state's arrays for each of the unit's rows."""
        plan = self.plan
        groups = [source_groups(plan, each, self.horizons, is_stored) for each in plan.sources]
        parts = list(groups)
        aggregates = unit_aggregates(plan, is_stored)
        if plan.facts:
            units = self.stored.units if self.stored else 0
            events = EventTotals(plan, self.survey, self.horizons, units, is_stored)
            parts.append(events.of(self._entries(groups), self._slots))
            aggregates += self._slots.gathering()
        gathered = aggregate(union_by_name(parts).repartition(*KEYS), KEYS, aggregates)
        if self.stored:
            own = "IF(counted, experiment, -1 - experiment) AS experiment"
            carried = self._carried(self.stored).selectExpr("unit", own, *_CARRIED)
            gathered = gathered.join(carried, KEYS, "full")
        return gathered.withColumnRenamed("experiment", "signed").selectExpr(
            "*", "IF(signed < 0, -1 - signed, signed) AS experiment", "signed >= 0 AS counted"
        )

    def _entries(self, groups: Sequence[DataFrame]) -> DataFrame:
        """KEYS, `entered` and the stored value of each milestone."""
        registry = self.plan.accumulators
        milestones = {registry.columns[total]: total for total in registry.milestones}
        unknown = [f"double(NULL) AS {name}" for name in milestones]
        parts = [source_entries(each).selectExpr("*", *unknown) for each in groups]
        if self.stored:
            known = [total.merged(self._old(self.stored, total)) for total in milestones.values()]
            carried = self._carried(self.stored).where("counted")
            parts.append(carried.selectExpr(*KEYS, "old_entered", *known))
        firsts = [f"min({name}) AS {name}" for name in ("entered", *milestones)]
        return aggregate(union_all(parts), KEYS, firsts)

    def _carried(self, stored: Stored) -> DataFrame:
        """A unit whose first day is read again starts afresh."""
        kept = f"NOT counted OR {self._entered_in_time(SOURCE, 'entered')}"
        unit = stored_unit(self.plan)
        problem = "with an identifier that is text, though the tables' are now whole numbers"
        is_lost = f"counted AND {unit} IS NULL"
        lost = Guard(stored.frame, is_lost, "the state", problem, "unit", "use --rebuild")
        trip = self.plan.sources[0].table.guards.add(lost)
        return stored.frame.where(kept).selectExpr(
            f"coalesce({unit}, IF(counted, {trip}, NULL), {no_unit(self.plan)}) AS unit",
            "experiment",
            "counted",
            *[f"{name} AS old_{name}" for name in WHO],
            *ARRAYS,
        )

    def _who(self) -> list[str]:
        if not self.stored:
            return list(WHO)
        return [f"{_from_the_first_row(f'old_{name}', name)} AS {name}" for name in WHO]

    def _value(self, total: Accumulator, period: str) -> str:
        """What was just read for a period, and in the first period all that is carried too."""
        new = f"{self.plan.accumulators.columns[total]}_{period}"
        if total.table != SOURCE:
            new = self._slots.value(total, period)
        if not self.stored or period not in (ONCE, PERIODS[0]):
            return new
        old = self._old(self.stored, total)
        if total.kind == "initial":  # What the first row lacked stays missing.
            return _from_the_first_row(total.merged(old), new)
        return total.merged([*old, new])

    def _old(self, stored: Stored, total: Accumulator) -> list[str]:
        load = total.table.load if isinstance(total.table, FactTable) else SOURCE
        periods = {n: horizon_of(self.horizons, n, load).carried for n in self.plan.experiments}
        parts = loaded(self.plan, stored, total, periods)
        is_carried = self._entered_in_time(load, "old_entered")
        is_implied = is_carried == self._entered_in_time(SOURCE, "old_entered")
        return parts if is_implied else [f"IF({is_carried}, {part}, NULL)" for part in parts]

    def _entered_in_time(self, load: str, entered: str) -> str:
        """Whether the state has a unit's earlier events in this table."""
        days = {n: day_sql(old_until(self.horizons, n, load)) for n in self.plan.experiments}
        return f"{entry_day_sql(self.plan, entered)} <= {sql.pick('experiment', days)}"

    @cached_property
    def _slots(self) -> EventSlots:
        return EventSlots([t for t in self.plan.accumulators.columns if t.table != SOURCE])


def _from_the_first_row(old: str, new: str) -> str:
    """The state has it for every unit that it carries."""
    return f"IF(old_entered IS NULL, {new}, {old})"
