"""Raises Spark's limit on compiled fields for one action, in a session that allows it.

Raised for good, the limit would make a plain read of over 100 columns several times slower.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import SparkSession

from unify_spark.engine.session import WIDE_CODE_SETTING
from unify_spark.engine.spark_errors import SPARK_ERRORS

RAISED_FIELDS = 200
_LIMIT = "spark.sql.codegen.maxFields"


def may_raise_limit(spark: SparkSession) -> bool:
    try:
        return spark.conf.get(WIDE_CODE_SETTING, "false") == "true"
    except SPARK_ERRORS:  # Serverless Databricks does not tell.
        return False


@contextmanager
def raised_limit(spark: SparkSession) -> Iterator[None]:
    before = int(spark.conf.get(_LIMIT) or 0)
    spark.conf.set(_LIMIT, max(before, RAISED_FIELDS))
    try:
        yield
    finally:
        spark.conf.set(_LIMIT, before)
