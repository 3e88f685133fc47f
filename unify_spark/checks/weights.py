"""The health of each policy's importance weights."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unify_spark.checks.cautions import effective_size, is_too_few
from unify_spark.checks.findings import Finding, Scope
from unify_spark.checks.rankings import missing_looks
from unify_spark.estimators import WEIGHTED
from unify_spark.estimators.linear import Effect
from unify_spark.estimators.pairing import Pairing
from unify_spark.estimators.strata import Strata
from unify_spark.estimators.weighting import logged_sample
from unify_spark.moments import features
from unify_spark.moments.experiment import VectorKey, VectorMoments
from unify_spark.moments.features import CONTROL_SIDE, TREATMENT_SIDE, WEIGHT, WEIGHT_GAP
from unify_spark.moments.state import divide

_TOLERATED_CLIPPING = 0.01
_ROUNDING = 1.001
ERRORS_TO_WARN, _ERRORS_TO_FAIL = 3.3, 5


@dataclass(frozen=True, eq=False)
class _Weights:
    """One side of the pair of a candidate and the control, over all segments."""

    pairing: Pairing
    candidate: str
    side: str

    @cached_property
    def vectors(self) -> list[VectorMoments]:
        in_total = np.flatnonzero(self.pairing.breakdown == 0)
        sides = self.pairing.sides(VectorKey(None, self.candidate), self.candidate)
        return [vector.take(in_total) for vector in sides]

    @cached_property
    def whole(self) -> VectorMoments:
        cells = sum(len(vector.moments.n) for vector in self.vectors)
        return VectorMoments.merge_into(self.vectors, np.zeros(cells, int), 1)

    @property
    def is_usable(self) -> bool:
        return bool(min(vector.moments.n.sum() for vector in self.vectors) >= 2)

    def per_decision(self, tally: str) -> float:
        state = self.whole.moments
        rows = state.mean_of(features.DECISIONS) if features.DECISIONS in state.features else 1
        return float(divide(self.whole.tally(tally), state.n * rows, 0)[0])

    @cached_property
    def mean_and_error(self) -> tuple[float, float]:
        data = logged_sample(self.pairing.spec, self.candidate, self.vectors)
        total = data.mean(WEIGHT)
        if self.side == TREATMENT_SIDE:
            total += data.mean(WEIGHT_GAP)
        sizes = np.array([vector.moments.n for vector in self.vectors])
        strata = Strata(np.zeros(sizes.shape[1], int), sizes.sum(axis=0) * sizes.all(axis=0))
        mean = total / data.decisions()
        found = strata.averaged(Effect(mean, mean, data.sample))
        variance = found.sample.spread(found.control).variance
        return float(found.control.value[0]), float(np.sqrt(variance[0]))


def missing_weight(pairing: Pairing, candidate: str) -> float:
    """The weight that was clipped, or that is missing from a mean of 1 beyond chance. It is the
    larger of the two policies', since both shortfalls pull the same way."""
    shortfalls = [0.0]
    for side in (TREATMENT_SIDE, CONTROL_SIDE):
        weights = _Weights(pairing, candidate, side)
        if weights.is_usable:
            clipped = weights.per_decision(features.clipped_weight(side))
            if pairing.spec.ranking:
                shortfalls.append(clipped + missing_looks(pairing, candidate, side))
            else:
                mean, error = weights.mean_and_error
                shortfalls += [clipped, (1 - mean) * (1 - mean > max(ERRORS_TO_WARN * error, 1e-6))]
    return max(shortfalls)


def weight_checks(pairing: Pairing) -> Iterator[Finding]:
    spec = pairing.spec
    for candidate in spec.candidates:
        scope = Scope(treatments=[pairing.shown(candidate)], estimators=WEIGHTED)
        yield from _policy_checks(_Weights(pairing, candidate, TREATMENT_SIDE), candidate, scope)
        # In a log the control's weights are the same in every pair; under overlap they are not.
        control = _Weights(pairing, candidate, CONTROL_SIDE)
        if spec.arm:
            against = f" (against {candidate})" if len(spec.candidates) > 1 else ""
            yield from _policy_checks(control, spec.control + against, scope)
        elif candidate == spec.candidates[-1]:
            yield from _policy_checks(control, spec.control, Scope(estimators=WEIGHTED))


def _policy_checks(weights: _Weights, subject: str, scope: Scope) -> Iterator[Finding]:
    if not weights.is_usable:
        return
    whole, spec = weights.whole, weights.pairing.spec
    clip = spec.clip
    n, size = (
        whole.moments.n[0],
        effective_size(whole.moments)[int(weights.side == CONTROL_SIDE), 0],
    )
    status, message = "pass", f"the effective sample size is {size:,.0f} of {n:,.0f}"
    if is_too_few(size, n):
        status = "warn"
        message += "; a few heavy weights decide the estimate"
    remedy = "log more of this policy's actions, or test it"
    yield Finding("effective_sample_size", subject, status, size, message, remedy)
    if not spec.ranking:
        yield _mean_weight(subject, *weights.mean_and_error, scope)
    largest = float(whole.tallies[features.largest(weights.side)][0])
    message = f"the largest weight{' before clipping' if clip else ''} is {largest:,.4g}"
    yield Finding("largest_weight", subject, "pass", largest, message)
    if largest > (spec.max_weight or np.inf) * _ROUNDING:
        message = f"a weight of {largest:,.4g} is above max_weight, and is used in its place"
        yield Finding("stated_limit", subject, "warn", largest, message, "raise max_weight")
    if clip:
        share = weights.per_decision(features.clipped(weights.side))
        status = "warn" if share > _TOLERATED_CLIPPING else "pass"
        message = f"{share:.2%} of weights were clipped to {clip:g}, which trades variance for bias"
        yield Finding("clipped_share", subject, status, share, message, "raise clip")


def _mean_weight(subject: str, mean: float, error: float, scope: Scope) -> Finding:
    """Weights average 1 when the propensities are right and the log covers the policy's actions."""
    gap, message = abs(mean - 1), f"the mean weight is {mean:.4g}, and should be near 1"
    if not (gap > 0.01 and gap > ERRORS_TO_WARN * error):
        return Finding("weight_mean", subject, "pass", mean, message)
    message += "; the probabilities may be wrong, or the policy takes actions that the log lacks"
    remedy = "check propensity and policies"
    if gap > 0.1 and gap > _ERRORS_TO_FAIL * error:
        return Finding("weight_mean", subject, "fail", mean, message, remedy, scope)
    return Finding("weight_mean", subject, "warn", mean, message, remedy)
