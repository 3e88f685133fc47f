"""The verdict on a headline, from its own figures."""

import math

from unify_spark.records.drafts import Draft
from unify_spark.spec import Metric

_LOOKS_TOO_SURE = (
    "no winner is called, as on thin or skewed data the p-value overstates the evidence"
)


def add_verdict(row: Draft, metric: Metric, alpha: float) -> None:
    if not row.is_available:
        return
    figures, claims = row.figures, row.claims
    has_moved = (figures.p_value if row.p_adjusted is None else row.p_adjusted) < alpha
    gain = figures.estimate * metric.good_sign
    row.verdict = _verdict(
        has_moved and claims.gain < alpha,
        claims.within_margin < alpha,
        has_moved and claims.harm < alpha,
    )
    shown = _verdict(has_moved and gain > 0, figures.p_non_inferior < alpha, has_moved)
    is_on_ties = row.verdict == "non_inferior" and math.isnan(figures.p_non_inferior)
    if row.verdict != shown and not is_on_ties:
        row.warn(_LOOKS_TOO_SURE)


def _verdict(is_better: bool, is_within_margin: bool, is_worse: bool) -> str:
    if is_better:
        return "better"
    if is_within_margin:
        return "non_inferior"
    return "worse" if is_worse else "inconclusive"
