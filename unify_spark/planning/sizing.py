"""How an effect's size and a test's size go together."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from unify_spark.planning.history import pair_shares
from unify_spark.scorecard.inference import Measured, method_for, smallest_count
from unify_spark.spec import Metric, Spec


class Rate(NamedTuple):
    """An outcome that is `size` for a `share` of the units, and 0 for the rest."""

    share: float
    size: float

    def added_variance(self, effect: float) -> float:
        moved = min(1, max(0, self.share + effect / self.size))
        return self.size**2 * (moved * (1 - moved) - self.share * (1 - self.share))


@dataclass(frozen=True)
class PlannedTest:
    """`variance` is one control unit's, and `counting` the share of units that have an outcome."""

    spec: Spec
    metric: Metric
    variance: float
    rate: Rate | None
    counting: float
    power: float

    def detectable(self, units: float) -> float:
        """A rate's variance moves with it, so the effect is found by iteration."""
        effect = 0.0
        for _ in range(30 if self.rate else 1):
            effect = self._reach(units, self.metric.good_sign * effect)
        return effect

    def units_needed(self, effect: float) -> int:
        return smallest_count(lambda units: self._reach(units, effect) <= abs(effect))

    def _reach(self, units: float, effect: float) -> float:
        """A correction is allowed for as Bonferroni's, its worst case."""
        spec, metric = self.spec, self.metric
        treatment, control = pair_shares(spec)
        tests = 1
        if spec.correction != "none" and not metric.margin:
            tests = sum(not each.margin for each in spec.metrics) * max(1, len(spec.planned) - 1)
        method = method_for((1 - spec.confidence) / tests, spec.sequential)
        n = np.array([max(3, units * (treatment + control))])
        sides = 1 if metric.one_sided or metric.margin else 2
        critical = method.critical(Measured(n * 0, n * 0, n - 2, n), sides)[0]
        # A falling rate has less variance, but its verdict is judged at that of both arms.
        treated = self.variance + max(0, self.rate.added_variance(effect) if self.rate else 0)
        variance = (treated / treatment + self.variance / control) / (units * self.counting)
        return float((critical + special.ndtri(self.power)) * math.sqrt(variance))
