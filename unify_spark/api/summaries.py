"""Counts, means and variances from another warehouse, as moments."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from unify_spark.api.combining import combine
from unify_spark.api.scorecard import Scorecard
from unify_spark.errors import DataError, listing
from unify_spark.moments import features
from unify_spark.moments.experiment import Cell, ExperimentMoments, VectorKey, VectorMoments
from unify_spark.moments.state import Moments
from unify_spark.spec import load_spec
from unify_spark.spec.labels import as_label

_REQUIRED = ("metric", "arm", "n", "mean", "variance")
_NEED_ROWS = ("denominator", "covariates", "prediction", "features", "cap", "quantile", "fact")


def combine_summaries(summaries: Iterable[Mapping[str, Any]] | Any, **spec_keys: Any) -> Scorecard:
    """A scorecard from per-arm summaries, without Spark.

    Each summary is a mapping, or a row of a pandas DataFrame, with `metric`, `arm`, `n`, `mean`
    and `variance` (divided by n - 1), and optionally `segment` and `segment_value`. `spec_keys`
    are a spec's keys, of which only `control` is required.
    """
    records = summaries.to_dict("records") if hasattr(summaries, "to_dict") else list(summaries)
    moments = _as_moments(records)
    names = [str(key.metric) for key in moments.vectors]
    metrics = spec_keys.pop("metrics", None) or [{"name": name} for name in names]
    segments = list(dict.fromkeys(cell.segment for cell in moments.cells if cell.segment))
    spec = load_spec(
        {"name": "experiment", "arm": "arm", "segments": segments, **spec_keys}
        | {"metrics": [{"outcome": "mean", **metric} for metric in metrics]}
    )
    for metric in spec.metrics:
        if metric.name not in names:
            raise DataError(f"no summary of metric {metric.name!r}; found {listing(names)}")
        if spec.policies or any(getattr(metric, key) for key in _NEED_ROWS):
            raise DataError(f"metric {metric.name!r} needs more than a mean and a variance")
    return combine(moments, spec)


def _as_moments(records: list[Mapping[str, Any]]) -> ExperimentMoments:
    found: dict[str, dict[Cell, tuple[float, float, float]]] = {}
    for number, record in enumerate(records, start=1):
        if absent := [name for name in _REQUIRED if name not in record]:
            raise DataError(f"summary {number} lacks {listing(absent)}")
        segment, value, arm = (_label(record.get(n)) for n in ("segment", "segment_value", "arm"))
        cell = Cell(segment, value, arm)
        own = found.setdefault(str(record["metric"]), {})
        if cell in own or cell.arm is None:
            raise DataError(f"summary {number} has no arm, or repeats an earlier metric and arm")
        own[cell] = _figures(record, number)
    cells = list(dict.fromkeys(cell for own in found.values() for cell in own))
    if not any(cell.segment is None for cell in cells):
        raise DataError("no summary is of a whole arm; add rows with no segment")
    vectors = {}
    for metric, own in found.items():
        n, mean, variance = np.array([own.get(cell, (0, 0, 0)) for cell in cells], float).T
        squares = variance * np.maximum(n - 1, 0)
        is_binary = np.isclose(squares, n * mean * (1 - mean), rtol=0.01)
        vectors[VectorKey(metric)] = VectorMoments(
            Moments((features.OUTCOME,), n, mean[:, None], squares[:, None, None]),
            {features.MISSING: np.zeros(len(cells)), features.SIGNED: 1.0 * ~is_binary},
        )
    units = np.max([vector.moments.n for vector in vectors.values()], axis=0)
    return ExperimentMoments(cells, units, vectors)


def _label(value: Any) -> str | None:
    return None if value is None or str(value) in ("nan", "<NA>") else as_label(value)


def _figures(record: Mapping[str, Any], number: int) -> tuple[float, float, float]:
    try:
        n = float(record["n"])
        # A warehouse gives null for the mean of no rows, and for the variance of one.
        mean = float(record["mean"]) if n > 0 else 0
        variance = float(record["variance"]) if n > 1 else 0
    except (TypeError, ValueError):
        n = mean = variance = math.nan
    if not (n >= 0 and n.is_integer() and math.isfinite(mean) and 0 <= variance < math.inf):
        given = ", ".join(f"{name}={record[name]!r}" for name in _REQUIRED[2:])
        raise DataError(
            f"summary {number} needs a whole n, a mean and a variance of 0 or more: {given}"
        )
    return n, mean, variance
