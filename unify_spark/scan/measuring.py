"""The scan, with the steps before and after it that only some metrics ask for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from unify_spark.moments import features
from unify_spark.moments.experiment import ExperimentMoments, VectorKey
from unify_spark.moments.state import Array
from unify_spark.rows.learned_covariate import with_learned_covariates
from unify_spark.rows.plan import Rows
from unify_spark.scan.caps import capped
from unify_spark.scan.order_statistics import Found, Wanted, order_statistics
from unify_spark.scan.passes import scan
from unify_spark.spec import Metric


def measure(rows: Rows, metrics: Sequence[Metric], seed: int) -> ExperimentMoments | None:
    """None when there are no rows."""
    rows, percentiles = capped(rows, metrics)
    moments = scan(with_learned_covariates(rows, seed)).get((0, None))
    if moments is None:
        return None
    size = len(moments.cells)
    tallies = {key: {features.CAP: np.full(size, cap)} for key, cap in percentiles.items()}
    tallies |= _quantiles(rows, metrics, moments)
    rows.guards.changes.confirm()
    vectors = {
        key: replace(vector, tallies={**vector.tallies, **tallies.get(key, {})})
        for key, vector in moments.vectors.items()
    }
    return replace(moments, vectors=vectors)


def measure_by_day(rows: Rows, metrics: Sequence[Metric]) -> dict[date | None, ExperimentMoments]:
    """For metrics whose moments merge. The entry for no day counts rows that have no time."""
    scanned = scan(capped(rows, metrics)[0])
    rows.guards.changes.confirm()
    return {day: moments for (_, day), moments in scanned.items()}


def _quantiles(
    rows: Rows, metrics: Sequence[Metric], moments: ExperimentMoments
) -> Mapping[VectorKey, dict[str, Array]]:
    wanted = {
        key: Wanted(rows.vectors[key].values[features.OUTCOME], metric.quantile)
        for metric in metrics
        if metric.quantile
        for key in [VectorKey(metric.name)]
    }
    found = order_statistics(rows, list(wanted.values()), pooled=False) if wanted else {}
    tallies = {}
    for item, key in enumerate(wanted):
        cells = [found.get((item, cell), Found(0, 0, 0, 0, True)) for cell in moments.cells]
        tallies[key] = {
            features.QUANTILE: np.array([cell.value for cell in cells], float),
            features.QUANTILE_ERROR: np.array([cell.std_error for cell in cells], float),
            features.QUANTILE_BELOW: np.array([cell.value - cell.low for cell in cells]) / 1.96,
            features.QUANTILE_ABOVE: np.array([cell.high - cell.value for cell in cells]) / 1.96,
        }
    return tallies
