"""Events, attributed to exposed units and added up: one join and one aggregate for all of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta

from pyspark.sql import DataFrame

from unify_spark.engine import sql
from unify_spark.engine.frames import union_by_name
from unify_spark.engine.guards import Guard
from unify_spark.moments.experiment import SOURCE
from unify_spark.rows.columns import (
    ATTRIBUTED_EVENTS,
    ENTRIES,
    EVENT_TOTALS,
    EVENTS,
    step,
)
from unify_spark.rows.metrics.accumulators import Accumulator, by_experiment, reached
from unify_spark.rows.metrics.facts import FactTable
from unify_spark.rows.units.event_slots import EventSlots
from unify_spark.rows.units.horizons import (
    Horizon,
    Horizons,
    day_sql,
    earliest,
    horizon_of,
    period_sql,
)
from unify_spark.rows.units.join import UnitJoin
from unify_spark.rows.units.loads import Load, shared_day_zone
from unify_spark.rows.units.plan import UnitPlan
from unify_spark.rows.units.source_totals import unit_key
from unify_spark.rows.units.survey import Survey
from unify_spark.tables.clock import DAY_MICROS, Clock, Days

_OF_THE_UNIT = "OVER (PARTITION BY experiment, unit)"


def entry_day_sql(plan: UnitPlan, entered: str = "entered") -> str:
    clocks = {
        n: Clock(f"timestamp_micros({entered})", "TIMESTAMP", plan.spec(n).timezone)
        for n in plan.experiments
    }
    return by_experiment({number: clock.day for number, clock in clocks.items()})


def old_until(horizons: Horizons, experiment: int, load: str) -> date | None:
    """A unit that entered by this day has its earlier events in the state. Any other is new."""
    return earliest(*(horizon_of(horizons, experiment, name).known for name in (SOURCE, load)))


@dataclass(frozen=True, eq=False)
class EventTotals:
    plan: UnitPlan
    survey: Survey
    horizons: Horizons
    is_stored: bool

    @step(entries=ENTRIES, gives=EVENT_TOTALS)
    def of(self, entries: DataFrame, slots: EventSlots) -> DataFrame:
        """`entries` also has the stored value of each milestone."""
        entries = entries.selectExpr("*", f"{entry_day_sql(self.plan)} AS entry_day")
        events = self._with_milestones(self._attributed(entries))
        experiments, everyone = self.plan.accumulators.used_by, len(self.plan.experiments)

        def value(total: Accumulator) -> str:
            own = sql.only_for("experiment", experiments[total], everyone, total.value)
            return self._guarded(total, own, events)

        period = self._pick(lambda n, fact: period_sql(self._horizon(n, fact).watermarks))
        return slots.filled(events, period if self.is_stored else "0", value)

    @step(entries=(*ENTRIES, "entry_day"), gives=ATTRIBUTED_EVENTS)
    def _attributed(self, entries: DataFrame) -> DataFrame:
        plan = self.plan
        events = union_by_name([self._events(fact, entries) for fact in plan.facts])
        joined = self._join.joined(events, entries)
        is_near = "false" if plan.has_whole_units else "event_unit != unit"
        elapsed = f"IF(is_dated, datediff(day, entry_day) * {DAY_MICROS}L, instant - entered)"
        columns = [
            f"{is_near} AS is_near",
            f"IF({is_near}, NULL, {elapsed}) AS elapsed",
            f"IF(is_dated, instant + {DAY_MICROS - 1}L, instant) AS latest",
        ]
        return joined.where(self._pick(self._counts, "false")).selectExpr("*", *columns)

    @step(entries=(*ENTRIES, "entry_day"), gives=EVENTS)
    def _events(self, fact: FactTable, entries: DataFrame) -> DataFrame:
        """The days after the horizon are for all units, and earlier ones for new units alone."""
        days = Days.hull([self._days(number, fact) for number in fact.reach])
        # Experiments that disagree fail together, and are then read apart.
        loads = [self._load(number, fact.load) for number in fact.reach]
        day_zone = shared_day_zone(loads, fact.clock.zone, fact.described)
        events = fact.events(days, unit_key(self.plan, fact.unit), day_zone)
        known = earliest(*(self._horizon(number, fact).known for number in fact.reach))
        if not known or (days.first or known) > known:
            return events
        limits = {n: day_sql(old_until(self.horizons, n, fact.load)) for n in fact.reach}
        new = entries.where(f"entry_day > {sql.pick('experiment', limits, day_sql(date.max))}")
        most = self._join.most_broadcast
        # Only the source's rows that are read tonight make a unit new, unless this fact lags it.
        are_surely_few = self.survey.source_rows <= most and all(
            old_until(self.horizons, n, fact.load) == horizon_of(self.horizons, n, SOURCE).known
            for n in fact.reach
        )
        if are_surely_few or new.count() <= most:
            return self._join.not_yet_stored(events, known, new)
        return events

    def _days(self, number: int, fact: FactTable) -> Days:
        known, last = (
            self._horizon(number, fact).known,
            self.plan.experiments[number].member.days.last,
        )
        old = old_until(self.horizons, number, fact.load) or date.min
        entering = [day for day in self._load(number, SOURCE).rows if day > old]
        # One more day allows for a period of 24-hour days that spans a change of the clocks.
        before = timedelta(math.ceil(fact.reach[number]) + bool(fact.reach[number]))
        firsts = [day - before for day in entering] + ([known + timedelta(1)] if known else [])
        return Days(min(firsts, default=last), last)

    def _counts(self, number: int, fact: FactTable) -> str:
        last = self.plan.experiments[number].member.days.last
        conditions = [f"day >= date_sub(entry_day, {math.ceil(fact.reach[number]) + 1})"]
        if last:
            conditions.append(f"day <= {sql.date(last)}")
        if known := self._horizon(number, fact).known:
            old = day_sql(old_until(self.horizons, number, fact.load))
            conditions.append(f"day > {sql.date(known)} OR entry_day > {old}")
        return f"(day IS NULL OR {sql.all_of(conditions)})"

    @step(events=ATTRIBUTED_EVENTS, gives=ATTRIBUTED_EVENTS)
    def _with_milestones(self, events: DataFrame) -> DataFrame:
        """Gives each event its unit's milestones. The rows are shuffled once, however many."""
        registry = self.plan.accumulators
        for depth in sorted(set(registry.milestones.values())):
            columns = [
                f"least({column}, min({total.value}) {_OF_THE_UNIT}) AS {reached(column)}"
                for total, own_depth in registry.milestones.items()
                for column in [registry.columns[total]]
                if own_depth == depth
            ]
            events = events.selectExpr("*", *columns)
        return events

    def _guarded(self, total: Accumulator, value: str, events: DataFrame) -> str:
        """Only an event that counts for the experiment can fail it."""
        assert isinstance(total.table, FactTable)
        if not total.subject or not (total.is_fault or total.table.may_be_infinite(total.subject)):
            return value
        is_bad, problem = f"abs({value}) = double('Infinity')", "with an infinite value"
        if total.is_fault:
            is_bad, problem = (
                f"{value} IS NOT NULL",
                "with no value, and the metric has missing: error",
            )
        guard = Guard(events, is_bad, f"column {total.subject!r}", problem)
        return f"IF({is_bad}, {self.plan.sources[0].table.guards.add(guard)}, {value})"

    def _pick(self, sql_for: Callable[[int, FactTable], str], otherwise: str | None = None) -> str:
        """SQL that differs by an event's table and experiment."""
        by_fact = {}
        for fact in self.plan.facts:
            is_for_all = len(fact.reach) == len(self.plan.experiments)
            results = {number: sql_for(number, fact) for number in fact.reach}
            by_fact[fact.number] = sql.pick(
                "experiment", results, None if is_for_all else otherwise
            )
        return sql.pick("fact", by_fact)

    @property
    def _join(self) -> UnitJoin:
        return UnitJoin(self.plan.has_whole_units)

    def _horizon(self, number: int, fact: FactTable) -> Horizon:
        return horizon_of(self.horizons, number, fact.load)

    def _load(self, number: int, name: str) -> Load:
        return self.survey.loads[number].get(name, Load())
