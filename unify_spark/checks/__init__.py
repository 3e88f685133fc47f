"""Moments to reasons to distrust a comparison. No Spark."""

from unify_spark.checks.catalog import CHECKS, run_checks
from unify_spark.checks.findings import Finding
from unify_spark.checks.subjects import Evidence

__all__ = ["CHECKS", "Evidence", "Finding", "run_checks"]
