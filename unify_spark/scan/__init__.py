"""Rows to moments."""

from unify_spark.scan.measuring import measure, measure_together

__all__ = ["measure", "measure_together"]
