"""Moments to reasons to distrust a comparison. No Spark."""

from unify_spark.checks.evidence import Evidence
from unify_spark.checks.findings import Finding
from unify_spark.checks.running import run_checks

__all__ = ["Evidence", "Finding", "run_checks"]
