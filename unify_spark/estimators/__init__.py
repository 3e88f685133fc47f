"""Moments to estimates and their variances. No Spark."""

from collections.abc import Callable

from unify_spark.estimators import off_policy, on_policy, quantile
from unify_spark.estimators.comparison import Comparison
from unify_spark.estimators.linear import Effect

ON_POLICY: dict[str, Callable[[Comparison], Effect]] = {
    "dim": on_policy.dim,
    "radim": on_policy.radim,
    "cuped": on_policy.cuped,
    "lin": on_policy.lin,
    "mlrate": on_policy.mlrate,
    "quantile": quantile.quantile,
}
WEIGHTED: dict[str, Callable[[Comparison], Effect]] = {
    "ips": off_policy.ips,
    "snips": off_policy.snips,
    "beta_ips": off_policy.beta_ips,
    "dr": off_policy.dr,
    "beta_dr": off_policy.beta_dr,
}
ESTIMATORS = ON_POLICY | WEIGHTED

__all__ = ["ESTIMATORS", "WEIGHTED", "Comparison", "Effect"]
