"""What the checks of one comparison are given."""

from dataclasses import dataclass

from unify_spark.checks.findings import Finding, Scope, alarm_level
from unify_spark.estimators import Comparison, Estimates
from unify_spark.estimators.pairing import Pairing
from unify_spark.records.results import DraftRow

# A row's interval before any widening for heavy weights. These are no columns of the result.
PLAIN_ENDS = ("_plain_lower", "_plain_upper")


@dataclass(frozen=True, eq=False)
class Evidence:
    """One metric for one treatment. `headline` has the verdict that no check has yet touched."""

    pairing: Pairing
    estimates: Estimates
    headline: DraftRow

    @property
    def total(self) -> Comparison:
        return self.estimates.comparison.total

    @property
    def has_winner(self) -> bool:
        return self.headline.get("verdict") in ("better", "worse")

    @property
    def comparisons(self) -> int:
        return len(self.pairing.spec.metrics) * len(self.pairing.planned_treatments)

    @property
    def level(self) -> float:
        return alarm_level(self.comparisons)

    def finding(
        self,
        check: str,
        status: str,
        value: float | None,
        message: str,
        remedy: str = "",
        estimators: tuple[str, ...] | None = None,
    ) -> Finding:
        metric, treatment = self.headline["metric"], self.headline["treatment"]
        scope = Scope([metric], [treatment], estimators)
        return Finding(check, f"{metric}: {treatment}", status, value, message, remedy, scope)
