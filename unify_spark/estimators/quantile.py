"""The difference between two arms' quantiles."""

import numpy as np
from scipy import special

from unify_spark.estimators.comparison import Comparison
from unify_spark.estimators.linear import Effect, Sample
from unify_spark.moments import features
from unify_spark.moments.experiment import VectorMoments
from unify_spark.moments.state import Array, Moments, divide

_BOUND = 1.96  # The scan's order statistics lie this many binomial errors to each side.
_FEWEST_BEYOND = 5


def quantile(comparison: Comparison) -> Effect[Sample]:
    """A sample quantile is, to first order, a mean of its influence function."""
    sample = Sample([_as_mean(arm) for arm in comparison.arms], [1, 1])
    treatment, control = (sample.mean(arm, features.OUTCOME) for arm in (0, 1))
    difference = treatment - control
    return Effect(control, difference, sample, _sides(comparison, difference.value))


def _sides(comparison: Comparison, difference: Array) -> tuple[Array, Array] | None:
    """On ties a quantile can be one unit from jumping one way, and far from the other."""
    if features.QUANTILE_BELOW not in comparison.arms[0].tallies:
        return None
    below, above = (
        np.array([arm.tallies[name] for arm in comparison.arms])
        for name in (features.QUANTILE_BELOW, features.QUANTILE_ABOVE)
    )
    # A jump is no shorter at a lower level of confidence, so a bound on ties must not shrink.
    metric = comparison.metric
    tails = 1 if metric.one_sided or metric.margin else 2
    critical = -special.ndtri((1 - comparison.spec.confidence) / tails)
    stretch = np.where((below == 0) | (above == 0), max(1, _BOUND / critical), 1)
    # Arms that sit on different ties are each a bound's length from the gap.
    faces_down = np.array([difference > 0, difference < 0])
    n, is_firm = comparison.ranked, are_on_different_ties(comparison)
    errors = divide(1, np.sqrt(n), 0)
    gap = is_firm * np.abs(difference) / _BOUND * divide(errors, errors.sum(axis=0), 0)
    return below * stretch + gap * faces_down, above * stretch + gap * ~faces_down


def are_on_different_ties(comparison: Comparison) -> Array:
    """Whether the arms' quantiles differ, and neither's bound reaches towards the other."""
    arms, level = comparison.arms, comparison.metric.quantile or 0
    if not level or features.QUANTILE_BELOW not in arms[0].tallies:
        return np.zeros(comparison.strata.size, bool)
    below, above, value = (
        np.array([arm.tallies[name] for arm in arms])
        for name in (features.QUANTILE_BELOW, features.QUANTILE_ABOVE, features.QUANTILE)
    )
    reaches = np.where(value > value[::-1], below, above).any(axis=0)
    has_enough = comparison.ranked.min(axis=0) * min(level, 1 - level) >= _FEWEST_BEYOND
    return (value[0] != value[1]) & ~reaches & has_enough


def _as_mean(arm: VectorMoments) -> Moments:
    n = arm.moments.n
    squares = arm.tallies[features.QUANTILE_ERROR] ** 2 * n * np.maximum(n - 1, 0)
    value = arm.tallies[features.QUANTILE]
    return Moments((features.OUTCOME,), n, value[:, None], squares[:, None, None])
