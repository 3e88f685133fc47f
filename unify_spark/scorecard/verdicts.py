"""The verdict on each metric."""

from collections.abc import Sequence

from unify_spark.records.results import DraftRow
from unify_spark.spec import Metric, Spec


def add_verdicts(rows: Sequence[DraftRow], spec: Spec, split_failed: bool) -> None:
    metrics = {metric.name: metric for metric in spec.metrics}
    for row in rows:
        if row["headline"] and row["segment"] is None:
            if split_failed:
                row["verdict"] = "withheld"
            elif row["status"] != "unavailable":
                row["verdict"] = _verdict(row, metrics[row["metric"]], 1 - spec.confidence)


def _verdict(row: DraftRow, metric: Metric, alpha: float) -> str:
    p_value = row.get("p_adjusted", row["p_value"])
    moved = p_value is not None and p_value < alpha
    if moved and row["estimate"] * metric.good_sign > 0:
        return "better"
    if row.get("p_non_inferior") is not None and row["p_non_inferior"] < alpha:
        return "non_inferior"
    return "worse" if moved else "inconclusive"
