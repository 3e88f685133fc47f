"""Winsorising: one upper cap for all arms, applied to each unit's outcome."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from unify_spark.engine import sql
from unify_spark.moments import features
from unify_spark.moments.experiment import VectorKey
from unify_spark.moments.features import DENOMINATOR, OUTCOME
from unify_spark.rows.plan import Rows, VectorPlan
from unify_spark.scan.order_statistics import Wanted, order_statistics
from unify_spark.spec import Metric


def capped(rows: Rows, metrics: Sequence[Metric]) -> tuple[Rows, Mapping[VectorKey, float]]:
    """The rows with caps applied, and the value that each percentile came to."""
    caps = {VectorKey(metric.name): metric.cap for metric in metrics if metric.cap}
    values = {key: cap.value for key, cap in caps.items() if not cap.is_percent}
    keys = [key for key, cap in caps.items() if cap.is_percent]
    percentiles = dict.fromkeys(keys, 0.0)
    if keys:
        wanted = [Wanted(rows.vectors[key].values[OUTCOME], caps[key].value) for key in keys]
        for (item, _), found in order_statistics(rows, wanted, pooled=True).items():
            percentiles[keys[item]] = found.value
            # A cap at the smallest value would make every unit the same.
            if not found.is_at_floor:
                values[keys[item]] = found.value
    vectors = {key: _capped(rows.vectors[key], cap) for key, cap in values.items()}
    return replace(rows, vectors={**rows.vectors, **vectors}), percentiles


def _capped(vector: VectorPlan[str], cap: float) -> VectorPlan[str]:
    outcome, limit = vector.values[OUTCOME], sql.double(cap)
    # NaN and infinity are above any cap, and must stay what they are: missing, and an error.
    over = f"{outcome} > {limit} AND {outcome} < double('Infinity')"
    values = {OUTCOME: f"IF({over}, {limit}, {outcome})"}
    if denominator := vector.values.get(DENOMINATOR):
        # A ratio's unit keeps its own ratio, and only loses weight.
        values[DENOMINATOR] = f"IF({over}, {denominator} * {limit} / {outcome}, {denominator})"
    tallies = {**vector.tallies, features.CAPPED: f"IF({over}, 1D, 0D)"}
    tallies[features.EXCESS] = excess = f"IF({over}, {outcome} - {limit}, 0D)"
    tallies[features.EXCESS_SQUARES] = f"{excess} * {excess}"
    return replace(vector, values={**vector.values, **values}, tallies=tallies)
