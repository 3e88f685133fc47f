"""One row per unit, from the totals of the source's rows and of fact tables' events."""

from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

from pyspark.sql import DataFrame

from unify_spark.engine.frames import aggregate
from unify_spark.learned.identity import Identity
from unify_spark.moments import features
from unify_spark.moments.experiment import VectorKey
from unify_spark.rows.design import strata_of
from unify_spark.rows.facts import FactTable, FactValue, Period, fact_table_of
from unify_spark.rows.measures import Measure
from unify_spark.rows.plan import Key, Rows, VectorPlan
from unify_spark.rows.source import SourceRows
from unify_spark.rows.unit_totals import SOURCE_TABLE, Layout
from unify_spark.spec import Metric
from unify_spark.tables.clock import DAY_MICROS, Clock, start_micros


@dataclass(frozen=True, eq=False)
class UnitPlan:
    """`facts` gives each fact table's number; `vectors` are SQL over the merged totals."""

    source: SourceRows
    layout: Layout
    facts: dict[FactTable, int]
    vectors: dict[VectorKey, VectorPlan[str]]

    def rows(self, unit_totals: DataFrame, as_of: date | None) -> Rows:
        source = self.source
        aggregates = ["sum(row_count) AS row_count", "min(entered) AS entered"]
        notes = {name: f"IF(skipped = '{name}', row_count, 0)" for name in _SKIPPED}
        kept = "skipped IS NULL"
        if source.arm:
            aggregates += ["min(arm) AS arm", "coalesce(min(arm) != max(arm), false) AS crossed"]
            notes["multiple_arms"] = f"IF({kept} AND crossed, 1, 0)"
            kept += " AND NOT crossed"
        if source.labels:
            # Ties, and rows with no time, go to the first values in sort order, never to row order.
            first = f"min(IF(part = {SOURCE_TABLE}, struct(entered, labels), NULL)).labels"
            aggregates.append(f"{first} AS labels")
            if not source.clock:
                aggregates.append("min(labels) != max(labels) AS varied")
                notes["multiple_segment_values"] = f"IF({kept} AND varied, 1, 0)"
        units = aggregate(unit_totals, ["unit", "skipped"], aggregates + self.layout.merged())
        vectors = dict(self.vectors)
        for metric in source.spec.metrics:
            if metric.complete_windows:
                key = VectorKey(metric.name)
                vectors[key] = _closed_windows(vectors[key], metric, as_of, source.spec.timezone)
        entry_day = Clock("timestamp_micros(entered)", "TIMESTAMP", source.spec.timezone).day
        strata, phases = strata_of(source.spec, entry_day)
        return Rows(
            units,
            source.table.guards,
            Key("arm") if source.arm else None,
            {name: Key(f"labels[{i}]") for i, name in enumerate(source.labels)} | dict(phases),
            source.spec.segments,
            Identity(["CAST(unit AS STRING)"], is_unit=True),
            vectors,
            {name: f"CAST({count} AS DOUBLE)" for name, count in notes.items()},
            kept,
            strata=strata,
            entry_day=entry_day if source.clock else None,
        )


_SKIPPED = ("missing_unit", "missing_time", "missing_arm")


def plan_units(source: SourceRows) -> UnitPlan:
    spec = source.spec
    metrics = {metric.name: metric for metric in spec.metrics}
    layout, facts, vectors = Layout(), dict[FactTable, int](), {}
    for key, vector in source.vectors.items():

        def from_source(measure: Measure, name: str = str(tuple(key))) -> str:
            return layout.rolled_up(name, SOURCE_TABLE, *measure)

        vectors[key] = vector.converted(from_source)
        metric = metrics.get(key.metric or "")
        if metric and (fact := spec.fact_of(metric)):
            table_number = facts.setdefault(fact_table_of(spec, metric), len(facts) + 1)
            events = _from_events(metric, fact.filter, table_number, layout)
            values = {**events.values, **vectors[key].values}
            vectors[key] = replace(vectors[key], values=values, tallies=events.tallies)
    return UnitPlan(source, layout, facts, vectors)


def _from_events(
    metric: Metric, where: str | None, table_number: int, layout: Layout
) -> VectorPlan[str]:
    after = Period(before=False, days=metric.window_days)
    before = Period(before=True, days=metric.pre_period_days)
    wanted = {features.OUTCOME: (features.OUTCOME, after)}
    if metric.denominator:
        wanted[features.DENOMINATOR] = (features.DENOMINATOR, after)
    if metric.pre_period_days:
        wanted[features.PRE_OUTCOME] = (features.OUTCOME, before)
        if metric.denominator:
            wanted[features.PRE_DENOMINATOR] = (features.DENOMINATOR, before)

    def total(name: str, period: Period, rollup: str) -> str:
        value = FactValue(metric.outcome, metric.denominator, metric.missing, where, name, period)
        # An exposed unit with no events counts as zero.
        return f"coalesce({layout.rolled_up(metric.name, table_number, value, rollup)}, 0D)"

    tallied = [features.EVENTS] + ([features.MISSING] if metric.missing == "drop" else [])
    return VectorPlan(
        {feature: total(*what, metric.aggregate) for feature, what in wanted.items()},
        {features.MISSING: "0D"} | {name: total(name, after, "sum") for name in tallied},
    )


def _closed_windows(
    vector: VectorPlan[str], metric: Metric, as_of: date | None, zone: str
) -> VectorPlan[str]:
    """Without a date, a window is closed if it ended before today."""
    first_unread = as_of + timedelta(1) if as_of else datetime.now(ZoneInfo(zone)).date()
    last_entry = start_micros(first_unread, zone) - (metric.window_days or 0) * DAY_MICROS
    is_open = f"entered > {last_entry}L"
    outcome = f"IF({is_open}, NULL, {vector.values[features.OUTCOME]})"
    return replace(
        vector,
        values={**vector.values, features.OUTCOME: outcome},
        tallies={**vector.tallies, features.OPEN_WINDOWS: f"IF({is_open}, 1D, 0D)"},
    )
