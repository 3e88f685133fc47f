"""With activation: the units that did not activate, beside those that did."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from unify_spark.estimators.comparison import Comparison
from unify_spark.estimators.pairing import Pairing
from unify_spark.moments import features
from unify_spark.moments.experiment import VectorKey, VectorMoments
from unify_spark.moments.features import OUTCOME
from unify_spark.moments.state import Array, Moments, divide


@dataclass(frozen=True, eq=False)
class Activation:
    """`exposed` counts all units, by arm and cell. `inactive` has each arm's outcome among the
    units that did not activate, which is 0 for a metric of events."""

    activated: Comparison
    exposed: Array
    inactive: tuple[VectorMoments, ...]

    @classmethod
    def of(cls, pairing: Pairing, comparison: Comparison) -> Self:
        key = VectorKey(comparison.metric.name, part=features.INACTIVE_UNITS)
        inactive = pairing.sides(key, comparison.treatment) or tuple(
            _yes_or_no(0, arm.tally(features.INACTIVE)) for arm in comparison.arms
        )
        return cls(comparison, pairing.units(comparison.treatment), inactive)

    def rates(self) -> Comparison:
        """Of whether a unit activated."""
        arms = zip(self._counts, self.exposed, strict=True)
        return replace(self.activated, arms=tuple(_yes_or_no(*arm) for arm in arms))

    def all_exposed(self) -> Comparison:
        """If some activated units are left out, as while their windows are open, then so is the
        same share of the others."""
        arms = []
        for active, idle, count in zip(
            self.activated.arms, self.inactive, self._counts, strict=True
        ):
            active = replace(active, moments=active.moments.select([OUTCOME]), origins={})
            weight = divide(active.tally(features.INACTIVE), idle.moments.n, 0)
            idle = idle.scaled(weight * divide(active.moments.n, count, 1))
            cells = np.arange(len(count))
            arms.append(VectorMoments.merge_into([active, idle], np.tile(cells, 2), len(cells)))
        return replace(self.activated, arms=tuple(arms))

    @property
    def _counts(self) -> Array:
        return self.exposed - [arm.tally(features.INACTIVE) for arm in self.activated.arms]


def _yes_or_no(yeses: Array | int, n: Array) -> VectorMoments:
    share = divide(yeses, n, 0)
    moments = Moments((OUTCOME,), n, share[:, None], (n * share * (1 - share))[:, None, None])
    return VectorMoments(moments, {features.CUBES: n * share})
