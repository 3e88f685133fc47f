"""The verdict on a headline, from its own figures."""

from unify_spark.estimators import ADJUSTED
from unify_spark.records.results import DraftRow
from unify_spark.scorecard.comparisons import IS_THIN, add_message
from unify_spark.scorecard.figures import POOLED_P_NON_INFERIOR, POOLED_P_VALUE, POOLED_WIDENING
from unify_spark.spec import Metric

_LOOKS_TOO_SURE = "no winner is called, because at the spread of both arms it would not stand out"
_SUSPECT_WIDENING = 1.1


def add_verdict(row: DraftRow, metric: Metric, alpha: float) -> None:
    if row["status"] == "unavailable":
        return
    p_value, p_non_inferior = row.get("p_adjusted", row["p_value"]), row.get("p_non_inferior")
    gain = row["estimate"] * metric.good_sign
    row["verdict"] = verdict = _verdict(gain, p_value, p_non_inferior, alpha)
    if looks_too_sure(row, metric) and verdict != "inconclusive":
        p_value, p_non_inferior = (
            None if own is None else max(own, row.get(name) or 0)
            for own, name in ((p_value, POOLED_P_VALUE), (p_non_inferior, POOLED_P_NON_INFERIOR))
        )
        row["verdict"] = _verdict(gain, p_value, p_non_inferior, alpha)
        if row["verdict"] != verdict:
            add_message(row, _LOOKS_TOO_SURE)


def looks_too_sure(row: DraftRow, metric: Metric) -> bool:
    """Whether a verdict must also hold at the spread of both arms together."""
    # Moments show the skew of an outcome, but not of what an adjustment or a ratio leaves of it.
    may_hide_skew = row["estimator"] in ADJUSTED or metric.denominator
    is_wider = (row.get(POOLED_WIDENING) or 1) > _SUSPECT_WIDENING
    return bool(row[IS_THIN] or (may_hide_skew and is_wider))


def _verdict(gain: float, p_value: float | None, p_non_inferior: float | None, alpha: float) -> str:
    moved = p_value is not None and p_value < alpha
    if moved and gain > 0:
        return "better"
    if p_non_inferior is not None and p_non_inferior < alpha:
        return "non_inferior"
    return "worse" if moved else "inconclusive"
