"""Counts, means and variances from elsewhere, as moments."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from unify_spark.errors import DataError
from unify_spark.moments import features
from unify_spark.moments.experiment import Cell, ExperimentMoments, VectorKey, VectorMoments
from unify_spark.moments.state import Array, Moments

_RARE, _LARGEST_BUNCH = 0.05, 5


class Summary(NamedTuple):
    """`squares` are about the mean. A figure that was not given is NaN."""

    n: float = 0
    mean: float = 0
    squares: float = 0

    @classmethod
    def read(cls, figures: Mapping[str, Any], described: str) -> Self:
        """From `n` with `mean` and `variance`, or with `successes`."""
        values = {name: _number(value) for name, value in figures.items()}
        n = 0.0 if math.isnan(values["n"]) else values["n"]
        if "successes" in values:
            wanted, hits = "and a whole number of successes from 0 to n", values["successes"]
            is_wrong = hits < 0 or hits > values["n"] or hits % 1 > 0
            mean = hits / (n or 1)
            squares = hits * (1 - mean)
        else:
            wanted, mean = "a mean and a variance of 0 or more", values["mean"]
            is_wrong = values["variance"] < 0
            squares = values["variance"] * (n - 1)
        if is_wrong or n < 0 or not n.is_integer() or any(map(math.isinf, values.values())):
            given = ", ".join(f"{name}={value!r}" for name, value in figures.items())
            raise DataError(f"{described} needs a whole n, {wanted}: {given}")
        if math.isnan(values["n"]) and not math.isnan(mean):
            return cls.unknown()
        # A warehouse gives null for the mean of no rows, and for the variance of one.
        return cls(n, mean if n else 0, squares if n > 1 else 0)

    @classmethod
    def unknown(cls) -> Self:
        """Some units, which a pooled total must not silently lose."""
        return cls(0, math.nan, math.nan)

    @classmethod
    def pooled(cls, parts: Sequence[Self]) -> Self:
        """Of separate units."""
        if len(parts) == 1:
            return parts[0]
        n = sum(part.n for part in parts)
        mean = sum(part.n * part.mean for part in parts) / (n or 1)
        return cls(n, mean, sum(part.squares + part.n * (part.mean - mean) ** 2 for part in parts))


def summarised_moments(by_metric: Mapping[str, Mapping[Cell, Summary]]) -> ExperimentMoments:
    cells = list(dict.fromkeys(cell for own in by_metric.values() for cell in own))
    vectors, nothing = {}, Summary()
    for metric, own in by_metric.items():
        n, mean, squares = np.array([own.get(cell, nothing) for cell in cells], float).T
        is_binary = np.isclose(squares, n * mean * (1 - mean), rtol=0.01)
        is_count = is_rare_count(n, mean, squares)
        vectors[VectorKey(metric)] = VectorMoments(
            Moments((features.OUTCOME,), n, mean[:, None], squares[:, None, None]),
            {
                features.MISSING: np.zeros(len(cells)),
                features.SIGNED: 1.0 * ~(is_binary | is_count),
            },
        )
    return ExperimentMoments(cells, fullest_counts(vectors), vectors)


def is_rare_count(n: Array, mean: Array, squares: Array) -> Array:
    """Totals do not show a sign, but a few whole events in many units are a count."""
    events = n * mean
    is_whole = (mean < _RARE) & (abs(events - events.round()) < 1e-3)
    return is_whole & (squares >= 0.99 * events * (1 - mean)) & (squares <= _LARGEST_BUNCH * events)


def fullest_counts(vectors: Mapping[VectorKey, VectorMoments]) -> Array:
    """Metrics may count different units, so the split is judged from the one that has most."""
    counts = {str(key.metric): vector.moments.n for key, vector in vectors.items()}
    return counts[max(counts, key=lambda m: (np.count_nonzero(counts[m]), counts[m].sum(), m))]


def _number(value: Any) -> float:
    """NaN for a gap, and infinite for what is no number."""
    if value is None or str(value).strip() in ("", "<NA>"):
        return math.nan
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.inf
