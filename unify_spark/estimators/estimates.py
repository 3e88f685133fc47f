"""The estimators by name, and their effects for one comparison."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from unify_spark.estimators import off_policy, on_policy, quantile
from unify_spark.estimators.comparison import Comparison
from unify_spark.estimators.leverage import allowing_for_leverage
from unify_spark.estimators.linear import Effect, Sample, Uncertainty

Estimator = Callable[[Comparison], Effect[Sample]]

ON_POLICY: dict[str, Estimator] = {
    "dim": on_policy.dim,
    "radim": on_policy.radim,
    "cuped": on_policy.cuped,
    "lin": on_policy.lin,
    "mlrate": on_policy.mlrate,
    "quantile": quantile.quantile,
}
WEIGHTED: dict[str, Estimator] = {
    "ips": off_policy.ips,
    "snips": off_policy.snips,
    "beta_ips": off_policy.beta_ips,
    "dr": off_policy.dr,
    "beta_dr": off_policy.beta_dr,
}
ESTIMATORS = ON_POLICY | WEIGHTED
ADJUSTED = ("radim", "cuped", "lin", "mlrate", "dr", "beta_dr")


@dataclass(frozen=True, eq=False)
class Estimates:
    """Each effect is computed when it is first asked for, and has a value for each breakdown."""

    comparison: Comparison
    _effects: dict[str, tuple[Effect[Sample], Effect[Uncertainty]]] = field(default_factory=dict)

    def __getitem__(self, estimator: str) -> Effect[Uncertainty]:
        if estimator not in self._effects:
            by_stratum = ESTIMATORS[estimator](self.comparison)
            self._effects[estimator] = by_stratum, self.comparison.strata.averaged(by_stratum)
        return self._effects[estimator][1]

    def allowing_for_leverage(self, estimator: str) -> Effect[Uncertainty]:
        """The same effect, unless it is a ratio over few units of unequal size."""
        effect, by_stratum = self[estimator], self._effects[estimator][0]
        sample = allowing_for_leverage(by_stratum.sample, self.comparison)
        return (
            self.comparison.strata.averaged(replace(by_stratum, sample=sample))
            if sample
            else effect
        )

    @property
    def plainest(self) -> str:
        """The estimator that assumes least, which the others are measured against."""
        if self.comparison.metric.quantile:
            return "quantile"
        return "dim" if self.comparison.spec.arm else "ips"
