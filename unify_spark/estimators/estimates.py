"""The estimators' effects for one comparison."""

from dataclasses import dataclass, field, replace

from unify_spark.estimators.catalog import ESTIMATORS
from unify_spark.estimators.comparison import Comparison
from unify_spark.estimators.leverage import allowing_for_leverage
from unify_spark.estimators.linear import Effect, Sample, Uncertainty


@dataclass(frozen=True, eq=False)
class Estimates:
    """Each effect is computed when it is first asked for, and has a value for each breakdown."""

    comparison: Comparison
    _effects: dict[str, tuple[Effect[Sample], Effect[Uncertainty]]] = field(default_factory=dict)

    def __getitem__(self, estimator: str) -> Effect[Uncertainty]:
        if estimator not in self._effects:
            by_stratum = ESTIMATORS[estimator].function(self.comparison)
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
        return "dim" if self.comparison.spec.design.arm else "ips"
