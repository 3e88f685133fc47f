"""How a goal or a guardrail stands for one treatment, as far as a decision may rely on it."""

from dataclasses import dataclass

from unify_spark.checks import Evidence
from unify_spark.records.results import DraftRow
from unify_spark.scorecard.comparisons import IS_THIN
from unify_spark.scorecard.figures import POOLED_P_VALUE
from unify_spark.scorecard.verdicts import looks_too_sure
from unify_spark.spec import Metric
from unify_spark.spec.inference import Amount


@dataclass(frozen=True, eq=False)
class Standing:
    evidence: Evidence

    @property
    def row(self) -> DraftRow:
        return self.evidence.headline

    @property
    def metric(self) -> Metric:
        return self.evidence.estimates.comparison.metric

    @property
    def verdict(self) -> str | None:
        return self.row.get("verdict")

    @property
    def p_value(self) -> float:
        """As strict as the verdict is on thin data, and 1 where there is no test to trust."""
        own = self.row.get("p_value")
        if own is None or self.verdict == "withheld":
            return 1
        return (
            max(own, self.row.get(POOLED_P_VALUE) or 0)
            if looks_too_sure(self.row, self.metric)
            else own
        )

    @property
    def is_unproven(self) -> bool:
        """A guardrail whose margin has not been ruled out."""
        return bool(self.metric.margin) and self.verdict not in ("non_inferior", "better")

    def rules_out(self, gain: Amount) -> bool:
        """An interval that may be too narrow, or that has no width, rules nothing out."""
        if not self.row.get("std_error") or self.row[IS_THIN]:
            return False
        end = "ci_upper" if self.metric.good_sign > 0 else "ci_lower"
        best = self.row[f"rel_{end}" if gain.is_percent else end]
        return best is not None and self.metric.good_sign * best < gain.value
