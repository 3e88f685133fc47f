"""One row for each experiment and unit, with its totals. Full runs and nights both come this way:
a full run is a night that finds no state and keeps none."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cache, cached_property

from pyspark.sql import DataFrame

from unify_spark.engine import sql
from unify_spark.engine.frames import aggregate, union_all, union_by_name
from unify_spark.engine.guards import Guard
from unify_spark.engine.workarounds import false_in_small_methods
from unify_spark.moments.experiment import SOURCE
from unify_spark.rows.columns import (
    ENTRIES,
    KEYS,
    STATE,
    UNIT_TOTALS,
    step,
)
from unify_spark.rows.metrics.accumulators import Accumulator
from unify_spark.rows.metrics.facts import FactTable
from unify_spark.rows.units.event_slots import EventSlots, gathered_array
from unify_spark.rows.units.event_totals import EventTotals, entry_day_sql, old_until
from unify_spark.rows.units.horizons import ONCE, PERIODS, Horizons, day_sql, horizon_of
from unify_spark.rows.units.plan import UnitPlan
from unify_spark.rows.units.sketches import compressed
from unify_spark.rows.units.source_totals import (
    no_unit,
    source_entries,
    source_groups,
    unit_aggregates,
)
from unify_spark.rows.units.stored_totals import (
    ENTRY_COLUMNS,
    Part,
    Stored,
    array_types,
    merged,
    readable,
    stored_arrays,
    stored_unit,
    whole,
)
from unify_spark.rows.units.survey import Survey


@dataclass(frozen=True, eq=False)
class UnitTotals:
    plan: UnitPlan
    survey: Survey = field(default_factory=Survey)
    horizons: Horizons = field(default_factory=dict)
    stored: Stored | None = None

    @step(gives=UNIT_TOTALS)
    def frame(self) -> DataFrame:
        """With a column for each accumulator."""

        def parts(number: int, total: Accumulator) -> list[Part]:
            period = ONCE if total.is_once else PERIODS[0]
            return self._parts(number, total, period, self._slots.slots.get(total))

        totals = [
            f"{whole(self.plan, total, parts)} AS {name}"
            for total, name in self.plan.accumulators.columns.items()
        ]
        gathered = self._gathered(is_stored=False)
        return gathered.selectExpr("experiment", "counted", "unit", *self._entry_columns(), *totals)

    @step(gives=STATE)
    def to_store(self) -> DataFrame:
        """With an array for each period and kind of storage, and `unit_number` for a whole one."""
        text = f"IF(counted OR {false_in_small_methods('unit')}, unit, NULL)"
        number = "CAST(NULL AS BIGINT)"
        if self.plan.has_whole_units:
            text, number = sql.NULL_STRING, text
        unit = [f"{text} AS unit", f"{number} AS unit_number"]

        slots = self._slots.slots_by_position(self.plan.accumulators.layouts(self.plan.experiments))

        @cache  # Running totals ask for each period several times.
        def parts(number: int, total: Accumulator, period: str) -> list[Part]:
            own = self._parts(number, total, period, slots.get((number, total)))
            return [Part(compressed(merged(total, own)))] if total.kind == "bag" else own

        return self._gathered(is_stored=True).selectExpr(
            "experiment", "counted", *unit, *self._entry_columns(), *stored_arrays(self.plan, parts)
        )

    @step(gives=UNIT_TOTALS)
    def _gathered(self, is_stored: bool) -> DataFrame:
        """A unit's source rows and events meet in one shuffle and one sort. Its state joins them
        there, since an aggregate would copy the state's arrays for each of the unit's rows."""
        plan = self.plan
        groups = [source_groups(plan, each, self.horizons, is_stored) for each in plan.sources]
        parts = list(groups)
        aggregates = unit_aggregates(plan, is_stored)
        if plan.facts:
            events = EventTotals(plan, self.survey, self.horizons, is_stored)
            parts.append(events.of(self._entries(groups), self._slots))
            aggregates += self._slots.gathering()
        gathered = aggregate(union_by_name(parts).repartition(*KEYS), KEYS, aggregates)
        if self.stored:
            own = "IF(counted, experiment, -1 - experiment) AS experiment"
            old = [*(f"old_{name}" for name in ENTRY_COLUMNS), *array_types(plan)]
            carried = self._carried(self.stored).selectExpr("unit", own, *old)
            gathered = gathered.join(carried, KEYS, "full")
        return gathered.withColumnRenamed("experiment", "signed").selectExpr(
            "*", "IF(signed < 0, -1 - signed, signed) AS experiment", "signed >= 0 AS counted"
        )

    @step(gives=ENTRIES)
    def _entries(self, groups: Sequence[DataFrame]) -> DataFrame:
        """With the stored value of each milestone."""
        registry = self.plan.accumulators
        milestones = {registry.columns[total]: total for total in registry.milestones}
        unknown = [f"double(NULL) AS {name}" for name in milestones]
        parts = [source_entries(each).selectExpr("*", *unknown) for each in groups]
        if self.stored:
            known = [whole(self.plan, total, self._old) for total in milestones.values()]
            carried = self._carried(self.stored).where("counted")
            parts.append(carried.selectExpr(*KEYS, "old_entered", *known))
        firsts = [f"min({name}) AS {name}" for name in ("entered", *milestones)]
        return aggregate(union_all(parts), KEYS, firsts)

    @step(stored=STATE, gives=(*KEYS, "counted"))
    def _carried(self, stored: Stored) -> DataFrame:
        """A unit whose first day is read again starts afresh."""
        days = {n: day_sql(old_until(self.horizons, n, SOURCE)) for n in self.plan.experiments}
        kept = f"NOT counted OR {entry_day_sql(self.plan)} <= {sql.pick('experiment', days)}"
        unit = stored_unit(self.plan)
        problem = "with an identifier that is text, though the tables' are now whole numbers"
        is_lost = f"counted AND {unit} IS NULL"
        lost = Guard(stored.frame, is_lost, "the state", problem, "unit", "use --rebuild")
        raise_error = self.plan.sources[0].table.guards.add(lost)
        return (
            readable(self.plan, stored.frame)
            .where(kept)
            .selectExpr(
                f"coalesce({unit}, IF(counted, {raise_error}, NULL), {no_unit(self.plan)}) AS unit",
                "experiment",
                "counted",
                *[f"{name} AS old_{name}" for name in ENTRY_COLUMNS],
                *array_types(self.plan),
            )
        )

    def _entry_columns(self) -> list[str]:
        if not self.stored:
            return list(ENTRY_COLUMNS)
        return [f"{_from_the_first_row(f'old_{name}', name)} AS {name}" for name in ENTRY_COLUMNS]

    def _parts(
        self, number: int, total: Accumulator, period: str, slot: int | str | None
    ) -> list[Part]:
        """What was just read for a period, and in the first period all that is carried too. A
        total of events has a `slot`."""
        new = Part(f"{self.plan.accumulators.columns[total]}_{period}")
        if slot is not None:
            array = gathered_array(total, period)
            new = Part(f"get({array}, {slot})", array)
        if not self.stored or period not in (ONCE, PERIODS[0]):
            return [new]
        old = self._old(number, total)
        if total.kind == "initial":  # What the first row lacked stays missing.
            return [Part(_from_the_first_row(merged(total, old), new.value))]
        return [*old, new] if total.is_once or self._reads_settled_days else old

    @cached_property
    def _reads_settled_days(self) -> bool:
        """On a usual night the state has them all."""
        return any(
            (horizon.watermarks.settled or date.max)
            > (old_until(self.horizons, number, load) or date.min)
            for number, own in self.horizons.items()
            for load, horizon in own.items()
        )

    def _old(self, number: int, total: Accumulator) -> list[Part]:
        assert self.stored
        load = total.table.load if isinstance(total.table, FactTable) else SOURCE
        parts = self.stored.parts(number, total, horizon_of(self.horizons, number, load).carried)
        until = old_until(self.horizons, number, load)
        if until == old_until(self.horizons, number, SOURCE):
            return parts
        # The state has the earlier events in this table only of a unit that entered in time.
        in_time = f"{entry_day_sql(self.plan, 'old_entered')} <= {day_sql(until)}"
        return [part._replace(value=f"IF({in_time}, {part.value}, NULL)") for part in parts]

    @cached_property
    def _slots(self) -> EventSlots:
        return EventSlots([t for t in self.plan.accumulators.columns if t.table != SOURCE])


def _from_the_first_row(old: str, new: str) -> str:
    """The state has it for every unit that it carries."""
    return f"IF(old_entered IS NULL, {new}, {old})"
