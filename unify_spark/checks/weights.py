"""The health of each policy's importance weights."""

from collections.abc import Iterator

from unify_spark.checks.cautions import effective_size, is_too_few
from unify_spark.checks.findings import Finding
from unify_spark.checks.rankings import missing_looks
from unify_spark.checks.record import DataCheck
from unify_spark.checks.subjects import PolicyWeights
from unify_spark.estimators import WEIGHTED
from unify_spark.estimators.pairing import Pairing
from unify_spark.moments import features
from unify_spark.moments.features import CONTROL_SIDE, TREATMENT_SIDE
from unify_spark.spec.designs import RankingLog

_TOLERATED_CLIPPING = 0.01
ERRORS_TO_WARN, _ERRORS_TO_FAIL = 3.3, 5


def missing_weight(pairing: Pairing, candidate: str) -> float:
    """The weight that was clipped, or that is missing from a mean of 1 beyond chance. It is the
    larger of the two policies', since both shortfalls pull the same way."""
    shortfalls = [0.0]
    for side in (TREATMENT_SIDE, CONTROL_SIDE):
        weights = PolicyWeights(pairing, candidate, side)
        if weights.is_usable:
            clipped = weights.per_decision(features.clipped_weight(side))
            if isinstance(pairing.spec.design, RankingLog):
                shortfalls.append(clipped + missing_looks(pairing, candidate, side))
            else:
                mean, error = weights.mean_and_error
                shortfalls += [clipped, (1 - mean) * (1 - mean > max(ERRORS_TO_WARN * error, 1e-6))]
    return max(shortfalls)


def effective_sample_size(weights: PolicyWeights) -> Iterator[Finding]:
    state = weights.whole.moments
    n, size = state.n[0], effective_size(state)[int(weights.side == CONTROL_SIDE), 0]
    status, message = "pass", f"the effective sample size is {size:,.0f} of {n:,.0f}"
    if is_too_few(size, n):
        status = "warn"
        message += "; a few heavy weights decide the estimate"
    yield Finding(status, size, message, "log more of this policy's actions, or test it")


def weight_mean(weights: PolicyWeights) -> Iterator[Finding]:
    """Weights average 1 when the propensities are right and the log covers the policy's actions."""
    if not weights.pairing.spec.design.weights_average_one:
        return
    mean, error = weights.mean_and_error
    gap, message = abs(mean - 1), f"the mean weight is {mean:.4g}, and should be near 1"
    if not (gap > 0.01 and gap > ERRORS_TO_WARN * error):
        yield Finding("pass", mean, message)
        return
    message += "; the probabilities may be wrong, or the policy takes actions that the log lacks"
    fails = gap > 0.1 and gap > _ERRORS_TO_FAIL * error
    remedy = "check propensity and policies"
    yield Finding("fail" if fails else "warn", mean, message, remedy, marks_rows=fails)


def largest_weight(weights: PolicyWeights) -> Iterator[Finding]:
    when = " before clipping" if weights.pairing.spec.clip else ""
    yield Finding("pass", weights.largest, f"the largest weight{when} is {weights.largest:,.4g}")


def clipped_share(weights: PolicyWeights) -> Iterator[Finding]:
    if clip := weights.pairing.spec.clip:
        share = weights.per_decision(features.clipped(weights.side))
        status = "warn" if share > _TOLERATED_CLIPPING else "pass"
        message = f"{share:.2%} of weights were clipped to {clip:g}, which trades variance for bias"
        yield Finding(status, share, message, "raise clip")


CHECKS = (
    DataCheck(
        name="effective_sample_size",
        plain_words="The log says little about this policy",
        of_policy=effective_sample_size,
    ),
    DataCheck(
        name="weight_mean",
        plain_words="The logged probabilities do not add up",
        withholds=WEIGHTED,
        of_policy=weight_mean,
    ),
    DataCheck(
        name="largest_weight",
        plain_words="A weight is large",
        of_policy=largest_weight,
    ),
    DataCheck(
        name="clipped_share",
        plain_words="Many weights were cut short",
        of_policy=clipped_share,
    ),
)
