"""Moments to estimates and their variances. No Spark."""

from unify_spark.estimators.comparison import Comparison
from unify_spark.estimators.estimates import ADJUSTED, ESTIMATORS, WEIGHTED, Estimates

__all__ = ["ADJUSTED", "ESTIMATORS", "WEIGHTED", "Comparison", "Estimates"]
