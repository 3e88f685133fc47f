"""Which estimators exist, and what each needs from a spec."""

from collections.abc import Callable
from typing import NamedTuple

from unify_spark.spec.metric import Metric


class Needs(NamedTuple):
    arms: bool = False
    metric_has: Callable[[Metric], object] = lambda metric: True
    described: str = "a metric that is not a quantile"


_COVARIATES = "covariates, pre_period_days, or a prediction without policy_predictions"

NEEDS = {
    "dim": Needs(arms=True),
    "radim": Needs(
        True, lambda m: m.has_context_prediction, "a prediction without policy_predictions"
    ),
    "cuped": Needs(True, lambda m: m.has_covariates, _COVARIATES),
    "lin": Needs(True, lambda m: m.has_covariates, _COVARIATES),
    "mlrate": Needs(True, lambda m: m.features, "features"),
    "quantile": Needs(True, lambda m: m.quantile, "a quantile"),
    "ips": Needs(),
    "snips": Needs(),
    "beta_ips": Needs(),
    "dr": Needs(False, lambda m: m.prediction or m.reward_model, "a prediction"),
    "beta_dr": Needs(False, lambda m: m.prediction or m.reward_model, "a prediction"),
}
# The others lean on weights that average 1, or on a model of an action's reward.
FOR_RANKINGS = ("ips",)


def default_estimators(has_arms: bool, has_policies: bool) -> tuple[str, ...]:
    """Fixed by the spec's shape, so that no result can influence the choice."""
    on_policy = ("dim", "cuped", "mlrate") if has_arms else ()
    return on_policy + (("ips", "beta_ips", "beta_dr") if has_policies else ())
