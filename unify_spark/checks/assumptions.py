"""Checks of what the adjusted and the overlap estimators assume."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from unify_spark.checks.findings import ALARM, Finding, graded, p_text
from unify_spark.estimators import Comparison, off_policy
from unify_spark.estimators.on_policy import metric_value
from unify_spark.estimators.pairing import Pairing
from unify_spark.estimators.regression import fit_slopes
from unify_spark.estimators.weighting import logged_sample
from unify_spark.moments import features
from unify_spark.moments.state import Recipe, divide
from unify_spark.spec import Metric


def covariate_balance(pairing: Pairing, metric: Metric) -> Iterator[Finding]:
    """Under random assignment, nothing measured before exposure can predict the arm."""
    if not pairing.spec.arm:
        return
    comparisons = [pairing.comparison(metric, arm).total() for arm in pairing.treatments]
    comparisons = [each for each in comparisons if min(a.moments.n[0] for a in each.arms) >= 2]
    described = {features.covariate(i): text for i, text in enumerate(metric.covariates)}
    if metric.pre_period_days:
        described[features.PRE_OUTCOME] = "its pre-period value"
    if metric.has_context_prediction:
        described[features.PREDICTION] = metric.prediction or ""
    if metric.features:
        described[features.LEARNED] = "its learned prediction"
    for stem, text in described.items() if comparisons else ():
        smallest = min(_balance_p_value(each, stem) for each in comparisons)
        p_value = min(1, smallest * len(comparisons))
        message = f"{text} is alike in all arms ({p_text(p_value)})"
        if p_value < ALARM:
            message = (
                f"{text} differs between arms ({p_text(p_value)}); "
                "if it was measured after exposure, adjusting for it biases the effect"
            )
        subject = f"{metric.name}: {text}"
        yield Finding("covariate_balance", subject, graded(p_value), p_value, message)


def _balance_p_value(comparison: Comparison, stem: str) -> float:
    """(N - 1) R^2 of the arm on the covariate's features, which is Pearson's test for text."""
    names = features.family(stem, comparison.both_arms.features)
    if not names:
        return 1
    unchanged: dict[str, Recipe] = {name: {name: 1} for name in names}
    treated, control = (
        arm.moments.transform({"arm": {None: flag}, **unchanged})
        for arm, flag in zip(comparison.arms, (1, 0), strict=True)
    )
    pooled = treated.merge(control)
    response = np.eye(len(pooled.features))[:1]
    fit = fit_slopes(pooled, response, names, comparison.arms[0].origins)
    explained = (fit.slopes[0] * pooled.comoment[0, 0]).sum() / pooled.comoment[0, 0, 0]
    return (
        float(special.chdtrc(fit.rank[0], max(explained, 0) * (pooled.n[0] - 1)))
        if fit.rank[0]
        else 1
    )


def overlap_agreement(pairing: Pairing, metric: Metric, treatment: str) -> Iterator[Finding]:
    """DiM needs no assumption. The overlap estimate differs from it only by noise, unless the arm
    acts on the outcome other than through the logged action."""
    comparison = pairing.comparison(metric, treatment).total()
    if not (comparison.arms and comparison.weighted):
        return
    if min(vector.moments.n[0] for vector in comparison.weighted) < 2:
        return
    by_arm = logged_sample(pairing.spec, treatment, comparison.weighted)
    overlap, sample = off_policy.beta_ips_on(comparison, by_arm), by_arm.sample
    gap = metric_value(sample, 0) - metric_value(sample, 1) - overlap.difference
    variance, df = sample.spread(gap)
    z = divide(gap.value, np.sqrt(variance), 0)
    p_value = float(2 * special.stdtr(df, -np.abs(z))[0])
    if np.isnan(p_value):
        return
    message = f"the overlap estimate agrees with dim ({p_text(p_value)})"
    if p_value < ALARM:
        message = (
            f"the overlap estimate differs from dim by {-gap.value[0]:.3g} ({p_text(p_value)}); "
            "the arm seems to act other than through the logged action, so rely on dim"
        )
    subject = f"{metric.name}: {pairing.shown(treatment)}"
    yield Finding(
        "overlap_agreement", subject, "warn" if p_value < ALARM else "pass", p_value, message
    )
