"""Under random assignment, nothing measured before exposure can predict the arm."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from unify_spark.checks.findings import CERTAIN, Finding, Scope, alarm_level, p_text
from unify_spark.checks.record import DataCheck
from unify_spark.checks.subjects import Evidence, MetricTotals
from unify_spark.estimators import ADJUSTED, Comparison
from unify_spark.estimators.regression import noise, pseudo_inverse
from unify_spark.moments import features
from unify_spark.moments.state import Array, divide
from unify_spark.spec import Metric
from unify_spark.spec.designs import AbTest


def covariate_balance(totals: MetricTotals) -> Iterator[Finding]:
    usable = [each for each in totals.comparisons if each.total.counts.min() >= 2]
    if not usable:
        return
    metric = usable[0].metric
    described = _described(metric)
    level = alarm_level(usable[0].peers * len(described))
    for stem, text in described.items():
        tests = np.minimum(1, len(usable) * np.array([_p_values(e.total, stem) for e in usable]))
        p_value, sure = float(tests[:, 0].min()), tests.max(axis=1)
        suspects = [each for each, p in zip(usable, sure, strict=True) if p < level]
        status, message = "pass", f"{text} is alike in all arms ({p_text(sure.min())})"
        if suspects:
            status = "fail" if sure.min() < CERTAIN or any(map(_has_moved, suspects)) else "warn"
            message = (
                f"{text} differs between arms ({p_text(p_value)}); "
                "if it was measured after exposure, adjusting for it biases the effect"
            )
        remedy = "take it from before exposure or drop it, or give strata if it set the chances"
        scope = Scope([metric.name], [each.headline.treatment for each in suspects])
        subject = f"{metric.name}: {text}"
        yield Finding(status, p_value, message, remedy, subject=subject, scope=scope)


def _described(metric: Metric) -> dict[str, str]:
    described = {features.covariate(i): text for i, text in enumerate(metric.covariates)}
    if metric.pre_period_days:
        described[features.PRE_OUTCOME] = "its pre-period value"
    if metric.has_context_prediction:
        described[features.PREDICTION] = metric.prediction or ""
    if metric.features:
        described[features.LEARNED] = "its learned prediction"
    return described


def _has_moved(evidence: Evidence) -> bool:
    """Whether adjusting moved the headline by more than its interval allows for."""
    figures, plain = evidence.headline.figures, evidence.estimates["dim"].difference.value[0]
    return bool(abs(figures.estimate - plain) > 2 * figures.std_error)


def _p_values(comparison: Comparison, stem: str) -> tuple[float, float]:
    """The arms' distance in the covariate's features, by their pooled spread and by their own.

    The first is (N - 1) R^2, and is fooled by one outlier in a small arm. The second is fooled
    when the small arm has none. Only a real difference shows in both.
    """
    both, strata = comparison.both_arms, comparison.strata
    names = features.family(stem, both.features)
    treated, control = (arm.moments for arm in comparison.arms)
    gap = strata.share @ (treated.mean - control.mean)
    floor = noise(both, comparison.arms[0].origins)

    def over(values: Array, divisor: Array) -> Array:
        return np.tensordot(divide(strata.share**2, divisor, 0), values, 1)

    inverse_sizes = divide(1, treated.n, 0) + divide(1, control.n, 0)
    divisor = divide(both.n - 1, inverse_sizes, 0)
    pooled = over(both.comoment, divisor)
    is_single = np.minimum(treated.n, control.n) < 2
    own = over(both.comoment, divisor * is_single) + sum(
        over(arm.comoment, arm.n * (arm.n - 1) * ~is_single) for arm in (treated, control)
    )
    # A covariate that is constant in each arm has no spread of its own to be measured by.
    matrices = np.array([pooled, own + 1e-6 * pooled])
    inverse, rank = pseudo_inverse(matrices, over(floor, divisor)[None] * [[1], [0]], both, names)
    first, second = special.chdtrc(np.maximum(rank[0], 1), np.maximum(gap @ inverse @ gap, 0))
    return (float(first), float(second)) if rank[0] else (1, 1)


CHECKS = (
    DataCheck(
        name="covariate_balance",
        plain_words="The groups differed in something measured before the test",
        withholds=ADJUSTED,
        design=AbTest,
        of_metric=covariate_balance,
    ),
)
