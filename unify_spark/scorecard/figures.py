"""The numbers of a scorecard row, for all of a comparison's cells at once."""

from operator import attrgetter

import numpy as np

from unify_spark.checks.cautions import null_variance_ratio
from unify_spark.checks.evidence import PLAIN_ENDS
from unify_spark.estimators import Comparison
from unify_spark.estimators.linear import Effect, Uncertainty
from unify_spark.moments.state import Array, divide
from unify_spark.scorecard import inference
from unify_spark.scorecard.bayes import chance_and_loss
from unify_spark.scorecard.heavy_weights import Padding
from unify_spark.scorecard.inference import Measured

# These inform the verdict, and are no columns of the result.
POOLED_WIDENING = "_pooled_widening"
POOLED_P_VALUE, POOLED_P_NON_INFERIOR = "_pooled_p_value", "_pooled_p_non_inferior"


def figures(
    comparison: Comparison,
    effect: Effect[Uncertainty],
    baseline_variance: Array,
    padding: Padding | None = None,
) -> dict[str, Array]:
    """By column name; NaN where a figure does not exist."""
    metric, spec = comparison.metric, comparison.spec
    method = inference.method_for(1 - spec.confidence, spec.sequential)
    side = metric.good_sign if metric.one_sided else 0

    def measure(part: str, sides: int = 2) -> Measured:
        estimate = getattr(effect, part)
        variance, df = effect.sample.spread(estimate)
        own = Measured(
            estimate.value, np.sqrt(variance), df, comparison.units, effect.sided_errors(estimate)
        )
        return padding.widened(own, attrgetter(part), method, sides) if padding else own

    sides = 1 if side else 2
    difference, relative = measure("difference", sides), measure("relative", sides)
    # With no variation, a difference within rounding is no difference.
    is_nil = (difference.std_error == 0) & (
        np.abs(difference.value) <= effect.sample.rounding(effect.difference)
    )
    difference = difference._replace(value=np.where(is_nil, 0, difference.value))
    relative = relative._replace(value=np.where(is_nil, 0 * relative.value, relative.value) + 0)
    columns = {
        "estimate": difference.value,
        "std_error": difference.std_error,
        "df": difference.df,
        "p_value": inference.p_value(method, difference, side),
        "rel_estimate": relative.value,
        "variance_reduction": 1 - divide(difference.std_error**2, baseline_variance),
    }
    columns["ci_lower"], columns["ci_upper"] = inference.interval(method, difference, side)
    columns["rel_ci_lower"], columns["rel_ci_upper"] = inference.interval(method, relative, side)
    plain = difference._replace(sides=None) if padding else difference
    columns.update(zip(PLAIN_ENDS, inference.interval(method, plain, side), strict=True))
    for name in ("treatment", "control"):
        value = measure(name)
        columns[f"value_{name}"] = value.value
        bounds = inference.interval(method, value)
        columns[f"value_{name}_lower"], columns[f"value_{name}_upper"] = bounds
    belief = difference._replace(std_error=difference.error_towards(0)) if padding else difference
    columns["chance_to_beat"], columns["expected_loss"] = chance_and_loss(
        belief, effect.control.value, comparison.spec.prior, metric.good_sign
    )
    # The same test at the spread that both arms share when there is no effect.
    pooled = np.sqrt(null_variance_ratio(comparison, effect))
    columns[POOLED_WIDENING] = pooled
    columns[POOLED_P_VALUE] = inference.p_value(method, _widened(difference, pooled), side)
    if metric.margin:
        tested = relative if metric.margin.is_percent else difference
        worst = -metric.good_sign * metric.margin.value
        columns["p_non_inferior"] = inference.p_value(method, tested, metric.good_sign, worst)
        widened = _widened(tested, pooled)
        columns[POOLED_P_NON_INFERIOR] = inference.p_value(method, widened, metric.good_sign, worst)
    if padding and not padding.has_range:
        kept = ("estimate", "std_error", "df", "rel_estimate", "value_treatment", "value_control")
        for name in set(columns) - set(kept):
            columns[name] = np.where(padding.applies, np.nan, columns[name])
    return columns


def _widened(measured: Measured, factor: Array) -> Measured:
    return measured._replace(std_error=measured.std_error * factor)
