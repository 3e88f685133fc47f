"""Tells when raw sums have lost digits to cancellation, and around what to sum instead."""

from collections.abc import Sequence

import numpy as np

from unify_spark.moments import features
from unify_spark.moments.state import Array, divide, trusted_ratio

_LARGEST_EXACT = 2.0**53
_TRUSTED_RATIO_OF_EXACT_SUMS = 1e6


def is_imprecise(names: Sequence[str], gram: Array) -> bool:
    """Whether some feature, in some cell, barely varies about its mean or about its carrier."""
    for position, name in enumerate(names, start=1):
        carrier = features.carrier(name)
        for base in {0, names.index(carrier) + 1 if carrier else 0}:
            if _cancels(gram, position, base).any():
                return True
    return False


def better_origins(names: Sequence[str], gram: Array) -> dict[str, float]:
    """Each carried variable's mean, weighted by its carrier's square."""
    total = gram.sum(axis=0)
    origins: dict[str, float] = {}
    for position, name in enumerate(names, start=1):
        if carrier := features.carrier(name):
            base = names.index(carrier) + 1
            if total[base, base]:
                origin = float(total[base, position] / total[base, base])
                origins.setdefault(features.variable_of(name), origin)
    return origins


def _cancels(gram: Array, position: int, base: int) -> Array:
    n, squares = gram[:, 0, 0], gram[:, position, position]
    cross, base_squares = gram[:, base, position], gram[:, base, base]
    slope = divide(cross, base_squares, 0)
    left = squares - slope * cross
    # Whole numbers add up without rounding, and a whole constant then cancels exactly.
    exact = (squares < _LARGEST_EXACT) & (squares % 1 == 0) & (cross % 1 == 0)
    constant = exact & (slope % 1 == 0) & (left == 0)
    ratio = np.maximum(exact * _TRUSTED_RATIO_OF_EXACT_SUMS, trusted_ratio(n))
    cancels: Array = (n > 1) & ~constant & (left * ratio < squares)
    return cancels
