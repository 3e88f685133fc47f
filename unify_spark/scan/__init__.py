"""Rows to moments."""

from unify_spark.scan.measuring import measure, measure_by_day

__all__ = ["measure", "measure_by_day"]
