"""What an estimator is given: one metric's moments for one treatment against the control."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from unify_spark.moments import features
from unify_spark.moments.experiment import VectorMoments
from unify_spark.moments.state import Array, Moments, divide
from unify_spark.spec import Metric, Spec


@dataclass(frozen=True, eq=False)
class Comparison:
    """Each vector has one cell for every segment value that is compared.

    `arms` holds the treatment's and the control's plain features, and is empty in a log.
    `weighted` holds the policy-weighted features: for each of those two arms, or for a whole log.
    """

    spec: Spec
    metric: Metric
    treatment: str
    arms: tuple[VectorMoments, ...] = ()
    weighted: tuple[VectorMoments, ...] = ()

    @cached_property
    def both_arms(self) -> Moments:
        return self.arms[0].moments.merge(self.arms[1].moments)

    @property
    def units(self) -> Array:
        return self.both_arms.n if self.arms else self.weighted[0].moments.n

    def total(self) -> Self:
        """Without the segments."""
        first = np.array([0])
        arms, weighted = (tuple(b.take(first) for b in side) for side in (self.arms, self.weighted))
        return replace(self, arms=arms, weighted=weighted)

    def filled_prediction(self, feature: str) -> dict[str | None, Array | float]:
        """A prediction less its origin, where a missing one is the mean over both arms."""
        seen = features.seen(features.PREDICTION)
        fill = divide(self.both_arms.mean_of(features.PREDICTION), self.both_arms.mean_of(seen), 0)
        return {feature: 1, None: fill, seen: -fill}
