"""The health of each policy's importance weights."""

from collections.abc import Iterator

import numpy as np

from unify_spark.checks.cautions import effective_size, is_too_few
from unify_spark.checks.findings import Finding
from unify_spark.estimators.pairing import Pairing
from unify_spark.estimators.weighting import logged_sample
from unify_spark.moments import features
from unify_spark.moments.experiment import VectorKey
from unify_spark.moments.features import WEIGHT, WEIGHT_GAP
from unify_spark.moments.state import Moments, divide

_TOLERATED_CLIPPING = 0.01


def weight_checks(pairing: Pairing) -> Iterator[Finding]:
    spec = pairing.spec
    for position, candidate in enumerate(spec.candidates):
        yield from _policy_checks(pairing, candidate, is_control=False)
        # In a log the control's weights are the same in every pair; under overlap they are not.
        if spec.arm or position == len(spec.candidates) - 1:
            yield from _policy_checks(pairing, candidate, is_control=True)


def _policy_checks(pairing: Pairing, candidate: str, is_control: bool) -> Iterator[Finding]:
    spec = pairing.spec
    vectors = [b.take(np.array([0])) for b in pairing.strata(VectorKey(None, candidate), candidate)]
    if min(vector.moments.n[0] for vector in vectors) < 2:
        return
    subject = spec.control if is_control else candidate
    if is_control and spec.arm and len(spec.candidates) > 1:
        subject += f" (against {candidate})"
    data = logged_sample(spec, candidate, vectors)
    whole = Moments.stack([b.moments for b in vectors]).merge_into(np.zeros(len(vectors), int), 1)
    n, size = whole.n[0], effective_size(whole)[int(is_control), 0]
    message = f"the effective sample size is {size:,.0f} of {n:,.0f}"
    if is_too_few(size, n):
        message += "; a few heavy weights decide the estimate, so its interval may be too narrow"
    yield Finding(
        "effective_sample_size", subject, "warn" if is_too_few(size, n) else "pass", size, message
    )

    total = data.mean(WEIGHT) if is_control else data.mean(WEIGHT) + data.mean(WEIGHT_GAP)
    mean = total / data.decisions()
    error = np.sqrt(data.sample.spread(mean).variance[0])
    yield _mean_weight(subject, float(mean.value[0]), float(error))

    side = features.CONTROL_SIDE if is_control else features.TREATMENT_SIDE
    largest = max(float(vector.tallies[features.largest(side)][0]) for vector in vectors)
    before = " before clipping" if spec.clip else ""
    yield Finding(
        "largest_weight", subject, "pass", largest, f"the largest weight{before} is {largest:,.4g}"
    )
    if spec.clip:
        clipped = sum(vector.tallies[features.clipped(side)][0] for vector in vectors)
        share = float(divide(clipped, n * whole.mean_of(features.DECISIONS)[0] if spec.unit else n))
        status = "warn" if share > _TOLERATED_CLIPPING else "pass"
        message = (
            f"{share:.2%} of weights were clipped to {spec.clip:g}, which trades variance for bias"
        )
        yield Finding("clipped_share", subject, status, share, message)


def _mean_weight(subject: str, mean: float, error: float) -> Finding:
    """Weights average 1 when the propensities are right and the log covers the policy's actions."""
    gap = abs(mean - 1)
    status = "pass"
    if gap > 0.01 and gap > 3.3 * error:
        status = "fail" if gap > 0.1 and gap > 5 * error else "warn"
    message = f"the mean weight is {mean:.4g}, and should be near 1"
    if status != "pass":
        message += (
            "; the probabilities may be wrong, or the policy takes actions that the log lacks"
        )
    return Finding("weight_mean", subject, status, mean, message)
