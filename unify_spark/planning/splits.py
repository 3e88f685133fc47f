"""A/A tests from one scan: units are hashed to buckets, and each split deals the buckets anew."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from unify_spark.checks.findings import ALARM
from unify_spark.estimators import ESTIMATORS, Comparison
from unify_spark.moments.experiment import ExperimentMoments, VectorKey, VectorMoments
from unify_spark.moments.state import Array
from unify_spark.records.planning import AaRow
from unify_spark.scorecard.figures import figures
from unify_spark.spec import Spec

_NUMBERS_AT_ONCE = 2_000_000


def split_rates(
    moments: ExperimentMoments, spec: Spec, treated_share: float, splits: int
) -> Iterator[AaRow]:
    buckets = np.flatnonzero([cell.segment is not None for cell in moments.cells])
    buckets = buckets[np.argsort([str(moments.cells[i].value) for i in buckets.tolist()])]
    is_treated = np.random.default_rng(spec.seed).random((splits, len(buckets))) < treated_share
    alpha = 1 - spec.confidence
    for metric in spec.metrics:
        vector = moments.vectors[VectorKey(metric.name)].take(buckets)
        step = max(1, _NUMBERS_AT_ONCE // vector.moments.comoment.size)
        p_values: dict[str, list[float]] = {name: [] for name in spec.estimators_for(metric)}
        for start in range(0, splits, step):
            comparison = Comparison(
                spec, metric, "a", _arms(vector, is_treated[start : start + step])
            )
            for name, found in p_values.items():
                with np.errstate(all="ignore"):
                    columns = figures(comparison, ESTIMATORS[name](comparison), np.array(1.0))
                found += columns["p_value"][np.isfinite(columns["p_value"])].tolist()
        for name, found in p_values.items():
            count = sum(p_value < alpha for p_value in found)
            is_high = (
                count > 0
                and special.bdtrc(count - 1, len(found), alpha) < ALARM
                and count > 1.3 * alpha * len(found)
            )
            yield AaRow(
                experiment=spec.name,
                metric=metric.name,
                estimator=name,
                splits=len(found),
                false_positives=count,
                rate=count / len(found) if found else None,
                nominal_rate=round(alpha, 12),
                status="warn" if is_high or not found else "pass",
            )


def _arms(vector: VectorMoments, is_treated: Array) -> tuple[VectorMoments, VectorMoments]:
    splits, buckets = is_treated.shape
    repeated = vector.take(np.tile(np.arange(buckets), splits))
    targets = (2 * np.arange(splits)[:, None] + ~is_treated).ravel()
    merged = VectorMoments.merge_into([repeated], targets, 2 * splits)
    return merged.take(np.arange(0, 2 * splits, 2)), merged.take(np.arange(1, 2 * splits, 2))
