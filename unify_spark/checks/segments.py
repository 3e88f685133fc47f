"""Whether an effect differs between a segment's values."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy import special

from unify_spark.checks.cautions import (
    FEWEST_UNITS,
    has_heavy_weights,
    null_variance_ratio,
    outcome_events,
)
from unify_spark.checks.findings import Finding, p_text
from unify_spark.checks.record import DataCheck
from unify_spark.checks.subjects import Evidence, Experiment
from unify_spark.estimators.linear import Effect, Uncertainty
from unify_spark.moments.state import Array

_ALARMS = 0.01
_FEWEST_EVENTS = 5
_ERRORS_FROM_ZERO = 2


def segment_difference(experiment: Experiment) -> Iterator[Finding]:
    """Cochran's Q over the headline effects. The tests share one error rate."""
    tests = [(each, *test) for each in experiment.comparisons for test in _tests(each)]
    for evidence, segment, values, p_value in tests:
        differs = p_value < _ALARMS / len(tests)
        seen = "the effect differs" if differs else "no sign that the effect differs"
        message = f"{seen} between {values} values of {segment} ({p_text(p_value)})"
        subject = f"{evidence.name} by {segment}"
        yield Finding("warn" if differs else "pass", p_value, message, subject=subject)


def _tests(evidence: Evidence) -> Iterator[tuple[str, int, float]]:
    comparison, pairing = evidence.estimates.comparison, evidence.pairing
    if not pairing.spec.segments or evidence.headline.status == "unavailable":
        return
    effect = evidence.estimates[evidence.headline.estimator]
    inflation = null_variance_ratio(comparison, effect)
    is_usable = comparison.counts.min(axis=0) >= FEWEST_UNITS
    is_usable &= effect.variance > 0
    is_usable &= outcome_events(comparison) >= _FEWEST_EVENTS
    if not comparison.arms:  # Under heavy weights, a standard error is far too small.
        is_usable &= ~has_heavy_weights(comparison.weighted[0].moments)
    for segment in pairing.spec.segments:
        chosen = is_usable & [name == segment for name, _ in pairing.breakdowns]
        if chosen.sum() > 1:
            yield segment, int(chosen.sum()), _p_value(effect, inflation, chosen)


def _p_value(effect: Effect[Uncertainty], inflation: Array, chosen: Array) -> float:
    """Segments at different levels cannot share both an absolute and a relative effect, so only
    a difference in both is news. The relative one needs a control that is clear of zero."""

    @cache
    def weights(lift: float) -> Array:
        rest = effect.difference - effect.control * lift
        return 1 / (effect.sample.spread(rest).variance * inflation)[chosen]

    gains, controls = effect.difference.value[chosen], effect.control.value[chosen]
    statistic = weights(0) @ (gains - np.average(gains, weights=weights(0))) ** 2
    control_errors = np.sqrt(effect.sample.spread(effect.control).variance[chosen])
    is_clear = np.abs(controls) > _ERRORS_FROM_ZERO * control_errors
    if is_clear.all() and len(set(np.sign(controls))) == 1:
        lift = 0.0
        for _ in range(3):
            lift = float((weights(lift) * controls) @ gains / (weights(lift) @ controls**2))
        statistic = np.fmin(statistic, weights(lift) @ (gains - lift * controls) ** 2)
    return float(special.chdtrc(len(gains) - 1, statistic))


CHECKS = (
    DataCheck(
        name="segment_difference",
        plain_words="The effect is not the same for everyone",
        of_experiment=segment_difference,
    ),
)
