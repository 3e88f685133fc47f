"""What the checks of one comparison are given."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unify_spark.checks.findings import Finding, Scope, alarm_level
from unify_spark.estimators import Comparison, Estimates
from unify_spark.estimators.pairing import Pairing
from unify_spark.moments.state import Array
from unify_spark.records.drafts import Draft
from unify_spark.spec import Metric

_RIPE_SHARE, _FEWEST_RIPE, _PLENTY_RIPE = 0.1, 50, 1000


class Windows(NamedTuple):
    """Each arm's units whose window has closed, and those whose window is still open.

    If the headline counts both, `closed_only` is the same comparison over the closed ones.
    """

    closed: Array
    open: Array
    closed_only: Draft | None

    @property
    def cut_short(self) -> float:
        return float(self.open.sum() / (self.open.sum() + self.closed.sum()))

    @property
    def needed(self) -> Array:
        """The closed windows that it takes to measure the metric: a tenth of an arm's, from 50 to
        1,000. Half will do in an arm of under 100 units."""
        units = self.closed + self.open
        return np.clip(_RIPE_SHARE * units, np.minimum(_FEWEST_RIPE, units / 2), _PLENTY_RIPE)

    @property
    def are_ripe(self) -> bool:
        return bool((self.closed >= self.needed).all())


@dataclass(frozen=True, eq=False)
class Evidence:
    """One metric for one treatment. `headline` has the verdict that no check has yet touched.
    `windows` is None unless some are open."""

    pairing: Pairing
    estimates: Estimates
    headline: Draft
    windows: Windows | None = None

    @property
    def metric(self) -> Metric:
        return self.estimates.comparison.metric

    @property
    def total(self) -> Comparison:
        return self.estimates.comparison.total

    @property
    def has_winner(self) -> bool:
        return self.headline.verdict in ("better", "worse")

    @property
    def is_deciding(self) -> bool:
        return self.metric.name in self.pairing.spec.deciding

    @property
    def peers(self) -> int:
        """The metrics that share a rate of false alarms with this one. Secondary metrics have
        their own, so that adding some cannot blunt a check of a goal or a guardrail."""
        spec = self.pairing.spec
        return len(spec.deciding) if self.is_deciding else len(spec.metrics) - len(spec.deciding)

    @property
    def comparisons(self) -> int:
        return self.peers * len(self.pairing.planned_treatments)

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
        metric, treatment = self.headline.metric, self.headline.treatment
        scope = Scope([metric], [treatment], estimators)
        return Finding(check, f"{metric}: {treatment}", status, value, message, remedy, scope)
