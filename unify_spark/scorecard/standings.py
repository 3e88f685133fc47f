"""How a goal or a guardrail stands for one treatment, as far as a decision may rely on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from unify_spark.checks.events import never_varied
from unify_spark.checks.findings import Doubt, Finding
from unify_spark.checks.subjects import Evidence, Windows
from unify_spark.records.drafts import Draft
from unify_spark.spec import Metric
from unify_spark.spec.inference import Amount


@dataclass(frozen=True, eq=False)
class Standing:
    """`findings` are the failed checks and the doubts that its headline rests on."""

    evidence: Evidence
    findings: Sequence[Finding]

    @property
    def row(self) -> Draft:
        return self.evidence.headline

    @property
    def metric(self) -> Metric:
        return self.evidence.metric

    @property
    def verdict(self) -> str | None:
        return self.row.verdict

    @property
    def windows(self) -> Windows | None:
        is_accepted = "open_window" in self.evidence.pairing.spec.accept
        return None if is_accepted else self.evidence.windows

    @property
    def is_ripe(self) -> bool:
        """Whether enough of its windows have closed."""
        return not self.windows or self.windows.are_ripe

    @property
    def closed_only(self) -> Draft | None:
        """The headline over the units whose windows have closed, if it counts others too."""
        return self.windows.closed_only if self.windows else None

    @property
    def counts_open_windows(self) -> bool:
        return self.closed_only is not None

    @property
    def is_partly_seen(self) -> bool:
        """Whether it can be judged on unfinished windows. Those cannot show that a margin is
        kept."""
        has_figures = self.verdict is not None and not self.never_varied
        return self.counts_open_windows and has_figures and not self.metric.margin

    @property
    def p_gain(self) -> float:
        return _or_one(self.row.claims.gain) if self.verdict != "withheld" else 1

    def p_harm(self, beyond_margin: bool) -> float:
        """Windows that have hardly opened can hide harm, so the closed ones get a test of their
        own, at half the level."""
        if self.verdict == "non_inferior" and not self.counts_open_windows:
            return 1

        def of(row: Draft) -> float:
            if row.claims.within_margin < 1 - self.evidence.pairing.spec.confidence:
                return 1
            is_strict = beyond_margin and self.metric.margin
            return _or_one(row.claims.beyond_margin if is_strict else row.claims.harm)

        own = 1 if self.doubts(Doubt.UNPROVEN) else of(self.row)
        return min(own, 2 * of(self.closed_only)) if self.closed_only else own

    def doubts(self, kind: Doubt) -> list[Finding]:
        return [finding for finding in self.findings if finding.doubt is kind]

    @property
    def keeps_margin(self) -> bool:
        return not self.metric.margin or self.verdict in ("non_inferior", "better")

    @property
    def never_varied(self) -> bool:
        return never_varied(self.evidence)

    @property
    def harm_left_open(self) -> float:
        """The worse end of the interval, as a share of the control's value. NaN if that is 0."""
        figures, margin = self.row.figures, self.metric.margin
        harm = figures.rel_ci_upper if self.metric.good_sign < 0 else -figures.rel_ci_lower
        if margin and math.isfinite(harm):  # Its one-sided test may have ruled out a little more.
            return min(harm, margin.of(figures.value_control) / abs(figures.value_control))
        return harm

    def rules_out(self, gain: Amount) -> bool:
        """An interval that may be too narrow, or that has no width, rules nothing out. A window
        that is cut short holds only part of a gain, so the closed ones must rule it out too."""
        rows = [self.row, self.closed_only] if self.closed_only else [self.row]
        return self.is_ripe and all(self._best_gain(row, gain) < gain.value for row in rows)

    def _best_gain(self, row: Draft, like: Amount) -> float:
        figures, good = row.figures, self.metric.good_sign
        value, ends = figures.estimate, (figures.ci_lower, figures.ci_upper)
        if like.is_percent:
            value, ends = figures.rel_estimate, (figures.rel_ci_lower, figures.rel_ci_upper)
        worst, best = ends[::good]
        is_symmetric = not (
            self.metric.quantile or row.interval.endswith(("newcombe", "pseudo_row"))
        )
        if self.metric.one_sided and is_symmetric:
            best = 2 * value - worst
        return math.nan if row.is_thin or best == worst else good * best


def _or_one(p_value: float) -> float:
    return 1 if math.isnan(p_value) else p_value
