"""A source's rows, added up for each experiment and unit."""

from pyspark.sql import DataFrame

from unify_spark.engine import sql
from unify_spark.engine.frames import aggregate
from unify_spark.moments.experiment import SOURCE
from unify_spark.rows.accumulators import Accumulator, by_experiment
from unify_spark.rows.horizons import PERIODS, Horizons, horizon_of, period_sql
from unify_spark.rows.source import SourceRows
from unify_spark.rows.unit_plan import UnitPlan
from unify_spark.tables.table import Field, label_sql

# Rows that belong to no unit are kept together, under the number -1 - experiment.
KEYS = ["unit", "experiment"]  # A sort compares a prefix of the first, so that is the varied one.


def unit_key(plan: UnitPlan, unit: Field) -> str:
    return f"CAST({unit.sql} AS BIGINT)" if plan.has_whole_units else label_sql(unit.sql, unit.type)


def no_unit(plan: UnitPlan) -> str:
    return "0L" if plan.has_whole_units else "''"


def by_period(total: Accumulator, column: str, value: str, is_stored: bool) -> dict[str, str]:
    """The value for each column that holds some of a total. Stored state has three of them."""
    if total.is_once or not is_stored:
        return {column: value}
    return {
        f"{column}_{name}": f"IF(period = {i}, {value}, NULL)" for i, name in enumerate(PERIODS)
    }


def source_totals(
    plan: UnitPlan, source: SourceRows, horizons: Horizons, is_stored: bool
) -> DataFrame:
    """First by the raw values of every label, which Spark does in a hash table. Only those few
    rows are then labelled and sorted, to find each unit's first."""
    assert source.unit is not None
    members, registry = source.members, plan.accumulators
    totals = {
        total: column
        for total, column in registry.columns.items()
        if total.table == SOURCE and registry.users[total] & set(members)
    }
    initial = {total: column for total, column in totals.items() if total.kind == "initial"}
    raw = [
        key.column for each in members.values() for key in (each.arm, *each.labels.values()) if key
    ]
    period = by_experiment({n: period_sql(horizon_of(horizons, n, SOURCE).cuts) for n in members})
    grouped = aggregate(
        source.frame,
        [
            *KEYS,
            f"{'day IS NULL' if source.clock else 'false'} AS is_undated",
            *dict.fromkeys(raw),
            *[f"{total.value} AS {column}" for total, column in initial.items()],
            *[f"{period} AS period"] * is_stored,
        ],
        [
            f"{'min(instant)' if source.clock else 'min(0L)'} AS earliest",
            "count(1) AS row_count",
            *[f"{t.of_rows(t.value)} AS {column}" for t, column in totals.items() if not t.by_key],
        ],
    )
    aggregates = []
    for total, column in totals.items():
        value = total.value if total.by_key and total not in initial else column
        merge = total.of_rows if total.by_key else total.of_totals
        parts = by_period(total, f"new_{column}", value, is_stored)
        aggregates += [f"{merge(part)} AS {name}" for name, part in parts.items()]
    # Ties, and rows with no time, go to the first values in sort order, never to row order.
    first = "min(named_struct('at', instant, 'labels', labels)).labels"
    who = ["min(instant) AS entered", "min(arm) AS arm", f"{first} AS labels"]
    return aggregate(_labelled(plan, source, grouped), KEYS, who + aggregates)


def _labelled(plan: UnitPlan, source: SourceRows, grouped: DataFrame) -> DataFrame:
    assert source.unit is not None
    members, unit = source.members, unit_key(plan, source.unit._replace(sql="unit"))
    arms = {n: label_sql(*each.arm) if each.arm else sql.NULL_STRING for n, each in members.items()}
    lacks_arm = {n: f"{arms[n]} IS NULL" if each.arm else "false" for n, each in members.items()}
    labels = {
        number: sql.string_array([label_sql(*key) for key in each.labels.values()])
        for number, each in members.items()
    }
    skipped = (
        f"CASE WHEN is_undated THEN 'missing_time' WHEN {unit} IS NULL THEN 'missing_unit'"
        f" WHEN {by_experiment(lacks_arm)} THEN 'missing_arm' END"
    )
    named = grouped.selectExpr(
        "*",
        f"{skipped} AS skipped",
        f"{by_experiment(arms)} AS arm",
        f"{by_experiment(labels)} AS labels",
    )
    return named.selectExpr(
        "IF(skipped IS NULL, experiment, -1 - experiment) AS experiment",
        f"coalesce(IF(skipped IS NULL, {unit}, NULL), {no_unit(plan)}) AS unit",
        "earliest AS instant",
        *[name for name in named.columns if name not in KEYS],
    )
