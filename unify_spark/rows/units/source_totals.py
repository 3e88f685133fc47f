"""A source's rows, added up for each experiment and unit."""

from pyspark.sql import DataFrame

from unify_spark.engine import sql
from unify_spark.engine.frames import aggregate
from unify_spark.engine.workarounds import keeping_the_shuffle
from unify_spark.moments.experiment import SOURCE
from unify_spark.rows.columns import (
    ENTRIES,
    KEYS,
    SOURCE_GROUPS,
    step,
)
from unify_spark.rows.metrics.accumulators import Accumulator, by_experiment
from unify_spark.rows.source import SourceRows
from unify_spark.rows.units.horizons import ONCE, PERIODS, Horizons, horizon_of, period_sql
from unify_spark.rows.units.plan import UnitPlan
from unify_spark.tables.table import Field, label_sql

_MASK_BITS = 32


def unit_key(plan: UnitPlan, unit: Field) -> str:
    return f"CAST({unit.sql} AS BIGINT)" if plan.has_whole_units else label_sql(unit.sql, unit.type)


def no_unit(plan: UnitPlan) -> str:
    return "0L" if plan.has_whole_units else "''"


@step(groups=SOURCE_GROUPS, gives=ENTRIES)
def source_entries(groups: DataFrame) -> DataFrame:
    """For each group that belongs to a unit."""
    totals = [name for name in groups.columns if name not in (*KEYS, "arm", "labels", "skipped")]
    experiment = keeping_the_shuffle("experiment", "row_count", totals)
    return groups.where(f"{experiment} >= 0").selectExpr(*KEYS, "instant AS entered")


@step(source=KEYS, gives=SOURCE_GROUPS)
def source_groups(
    plan: UnitPlan, source: SourceRows, horizons: Horizons, is_stored: bool
) -> DataFrame:
    """Totals by unit and by the raw values of every label, which Spark finds in a hash table.
    Only those few rows are then labelled, and left for `unit_aggregates`."""
    members, registry = source.members, plan.accumulators
    totals = {
        total: column
        for total, column in registry.columns.items()
        if total.table == SOURCE and registry.used_by[total] & set(members)
    }
    initial = {total: column for total, column in totals.items() if total.kind == "initial"}
    bits = _bits(plan)
    added = {t: column for t, column in totals.items() if not t.by_key and t not in bits}
    masks: dict[str, list[str]] = {}
    for total, (mask, bit) in bits.items():
        masks.setdefault(mask, ["0L"])
        if total in totals:
            masks[mask].append(f"IF({total.value} IS NULL, 0L, {bit}L)")
    raw = [
        key.column for each in members.values() for key in (each.arm, *each.labels.values()) if key
    ]
    period = by_experiment(
        {n: period_sql(horizon_of(horizons, n, SOURCE).watermarks) for n in members}
    )
    grouped = aggregate(
        source.frame,
        [
            *KEYS,
            f"{_is_undated(source)} AS is_undated",
            *dict.fromkeys(raw),
            *[f"{total.value} AS {column}" for total, column in initial.items()],
            *[f"{period} AS period"] * is_stored,
            *[f"{' | '.join(flags)} AS {mask}" for mask, flags in masks.items()],
        ],
        [
            f"{'min(instant)' if source.clock else '0L'} AS earliest",
            "count(1) AS row_count",
            *[f"{total.of_rows(total.value)} AS {column}" for total, column in added.items()],
        ],
    )
    labels = {
        number: sql.string_array([label_sql(*key) for key in each.labels.values()])
        for number, each in members.items()
    }
    named = grouped.selectExpr("*", f"{_skipped(plan, source, 'is_undated')} AS skipped")
    return named.selectExpr(
        f"coalesce(IF(skipped IS NULL, {_unit(plan, source)}, NULL), {no_unit(plan)}) AS unit",
        "IF(skipped IS NULL, experiment, -1 - experiment) AS experiment",
        "earliest AS instant",
        f"{by_experiment(_arms(source))} AS arm",
        f"{by_experiment(labels)} AS labels",
        "skipped",
        "row_count",
        *["period"] * is_stored,
        *masks,
        *initial.values(),
        *added.values(),
    )


def unit_aggregates(plan: UnitPlan, is_stored: bool) -> list[str]:
    """Over a unit's groups. They pass by rows of any other kind, whose columns are null."""
    # Ties, and rows with no time, go to the first values in sort order, never to row order.
    row = "named_struct('at', instant, 'labels', labels, 'arm', arm)"
    first = f"min(IF(instant IS NULL, NULL, {row}))"
    # State outlives a later row in another arm, if a correction or an earlier end drops it.
    arm = f"{first}.arm" if is_stored else "min(arm)"
    aggregates = ["min(instant) AS entered", f"{arm} AS arm", f"{first}.labels AS labels"]
    bits = _bits(plan)
    for total, column in plan.accumulators.columns.items():
        if total.table != SOURCE:
            continue
        value = total.value if total.by_key and total.kind != "initial" else column
        if total in bits:
            value = "IF(({} & {}L) != 0L, double(row_count), NULL)".format(*bits[total])
        merge = total.of_rows if total.by_key else total.of_totals
        for period in periods_of(total, is_stored):
            is_whole = total.is_once or not is_stored
            part = value if is_whole else f"IF(period = {PERIODS.index(period)}, {value}, NULL)"
            aggregates.append(f"{merge(part)} AS {column}_{period}")
    return aggregates


def periods_of(total: Accumulator, is_stored: bool) -> tuple[str, ...]:
    """Totals that are not stored need no look-back, and have all their days in the first."""
    return (ONCE,) if total.is_once else PERIODS if is_stored else PERIODS[:1]


def _bits(plan: UnitPlan) -> dict[Accumulator, tuple[str, int]]:
    """Each count of missing values, with a mask and its bit there. Rows are grouped by which
    values they lack, so that a complete row pays for one key and no counts."""
    counts = [t for t in plan.accumulators.columns if t.table == SOURCE and t.is_rare]
    return {
        total: (f"lacks{i // _MASK_BITS}", 1 << i % _MASK_BITS)
        for i, total in enumerate(t for t in counts if not t.by_key)
    }


def _unit(plan: UnitPlan, source: SourceRows) -> str:
    assert source.unit is not None
    return unit_key(plan, source.unit._replace(sql="unit"))


def _is_undated(source: SourceRows) -> str:
    return "day IS NULL" if source.clock else "false"


def _arms(source: SourceRows) -> dict[int, str]:
    return {n: label_sql(*m.arm) if m.arm else sql.NULL_STRING for n, m in source.members.items()}


def _skipped(plan: UnitPlan, source: SourceRows, is_undated: str) -> str:
    """Why a row belongs to no unit, or null."""
    arms = _arms(source)
    lacks_arm = {n: f"{arms[n]} IS NULL" if m.arm else "false" for n, m in source.members.items()}
    return (
        f"CASE WHEN {is_undated} THEN 'missing_time'"
        f" WHEN {_unit(plan, source)} IS NULL THEN 'missing_unit'"
        f" WHEN {by_experiment(lacks_arm)} THEN 'missing_arm' END"
    )
