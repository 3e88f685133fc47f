"""The difference between two arms' quantiles."""

import numpy as np

from unify_spark.estimators.comparison import Comparison
from unify_spark.estimators.linear import Effect, Sample
from unify_spark.moments import features
from unify_spark.moments.experiment import VectorMoments
from unify_spark.moments.state import Moments


def quantile(comparison: Comparison) -> Effect[Sample]:
    """A sample quantile is, to first order, a mean of its influence function."""
    sample = Sample([_as_mean(arm) for arm in comparison.arms], [1, 1])
    treatment, control = (sample.mean(arm, features.OUTCOME) for arm in (0, 1))
    sides = None
    if features.QUANTILE_BELOW in comparison.arms[0].tallies:
        # On ties a quantile can be one unit from jumping one way, and far from the other.
        below, above = (
            np.array([arm.tallies[name] for arm in comparison.arms])
            for name in (features.QUANTILE_BELOW, features.QUANTILE_ABOVE)
        )
        sides = below, above
    return Effect(control, treatment - control, sample, sides)


def _as_mean(arm: VectorMoments) -> Moments:
    n = arm.moments.n
    squares = arm.tallies[features.QUANTILE_ERROR] ** 2 * n * np.maximum(n - 1, 0)
    value = arm.tallies[features.QUANTILE]
    return Moments((features.OUTCOME,), n, value[:, None], squares[:, None, None])
