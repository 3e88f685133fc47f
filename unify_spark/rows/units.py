"""Units' totals as the scan's rows."""

from dataclasses import replace
from datetime import date, timedelta

from pyspark.sql import DataFrame

from unify_spark.learned.identity import Identity
from unify_spark.moments import features
from unify_spark.moments.experiment import VectorKey
from unify_spark.rows.design import design_labels, strata_of
from unify_spark.rows.plan import Key, Rows, VectorPlan
from unify_spark.rows.unit_plan import UnitMetrics, UnitPlan
from unify_spark.spec import Metric
from unify_spark.spec.days import today
from unify_spark.tables.clock import DAY_MICROS, Clock, start_micros


def unit_rows(plan: UnitPlan, totals: DataFrame) -> dict[int, Rows]:
    return {number: _rows(plan, each, totals) for number, each in plan.experiments.items()}


def _rows(plan: UnitPlan, experiment: UnitMetrics, totals: DataFrame) -> Rows:
    member, spec = experiment.member, experiment.member.spec
    vectors = dict(experiment.vectors)
    for metric in spec.metrics if spec.arm else ():
        key = VectorKey(metric.name)
        if metric.complete_windows:
            is_open = _is_open(metric, experiment, member.days.last)
            vectors[key] = _leaving_out(vectors[key], is_open, features.OPEN_WINDOWS)
        if experiment.activated:
            is_inactive = f"{experiment.activated} IS NULL"
            vectors[key] = _leaving_out(vectors[key], is_inactive, features.INACTIVE)
    entry_day = Clock("timestamp_micros(entered)", "TIMESTAMP", spec.timezone).day
    labels = {name: Key(f"get(labels, {i})") for i, name in enumerate(member.labels)}
    return Rows(
        totals,
        plan.sources[0].table.guards,
        Key("arm") if member.arm else None,
        design_labels(spec, entry_day) | labels,
        spec.segments,
        Identity(["CAST(unit AS STRING)"], is_unit=True),
        vectors,
        {name: f"coalesce({count}, 0D)" for name, count in experiment.notes.items()},
        f"counted AND NOT {experiment.is_crossed}",
        strata=strata_of(spec),
        entry_day=entry_day if spec.source.time else None,
    )


def _is_open(metric: Metric, experiment: UnitMetrics, last_day: date | None) -> str:
    """Without a date, a window is closed if it ended before today."""
    zone = experiment.member.spec.timezone
    first_unread = min(last_day + timedelta(1), today(zone)) if last_day else today(zone)
    length = round((metric.delay_days + (metric.window_days or 0)) * DAY_MICROS)
    latest = start_micros(first_unread, zone) - length
    return f"coalesce({experiment.activated or 'entered'} > {latest}L, false)"


def _leaving_out(vector: VectorPlan[str], condition: str, tally: str) -> VectorPlan[str]:
    """Such units are counted under `tally`, and in no tally of the units that are kept."""

    def kept(value: str) -> str:
        return f"IF({condition}, NULL, {value})"

    tallies = {
        name: value
        if name.partition(":")[0] in (features.EVENTS, features.NEAR_EVENTS, features.MISSING)
        else kept(value)
        for name, value in vector.tallies.items()
    }
    return replace(
        vector,
        values={**vector.values, features.OUTCOME: kept(vector.values[features.OUTCOME])},
        tallies=tallies | {tally: f"IF({condition}, 1D, 0D)"},
        events=vector.events and kept(vector.events),
    )
