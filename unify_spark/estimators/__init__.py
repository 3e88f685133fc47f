"""Moments to estimates and their variances. No Spark."""

from unify_spark.estimators.catalog import ADJUSTED, DOUBLY_ROBUST, ESTIMATORS, WEIGHTED, Uses
from unify_spark.estimators.comparison import Comparison
from unify_spark.estimators.estimates import Estimates

__all__ = ["ADJUSTED", "DOUBLY_ROBUST", "ESTIMATORS", "WEIGHTED", "Comparison", "Estimates", "Uses"]
