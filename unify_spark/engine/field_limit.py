"""Raises Spark's limit on compiled fields for one action, in a session of our own.

Raised for good, the limit would make a plain read of over 100 columns several times slower.
"""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import SparkSession

from unify_spark.engine.local_settings import WIDE_CODE_SETTING
from unify_spark.engine.spark_errors import SPARK_ERRORS

RAISED_FIELDS = 200
_LIMIT = "spark.sql.codegen.maxFields"
# What a session is called when it was started here, or by spark-submit for the job's script.
_OWN_APPLICATION = re.compile(r"unify[-_]spark(_job\.py|[-_ ]nightly)?")

_raising = threading.RLock()


def has_wide_code(spark: SparkSession) -> bool:
    """Whether its JVMs are said to compile long generated methods."""
    try:
        return spark.conf.get(WIDE_CODE_SETTING, "false") == "true"
    except SPARK_ERRORS:  # Serverless Databricks does not tell.
        return False


def may_raise_limit(spark: SparkSession) -> bool:
    """Another's session is never changed, so there the limit must be high enough already."""
    if not has_wide_code(spark):
        return False
    try:
        is_own = _OWN_APPLICATION.fullmatch(spark.conf.get("spark.app.name", "") or "")
        return bool(is_own) or _limit(spark) >= RAISED_FIELDS
    except SPARK_ERRORS:
        return False


@contextmanager
def raised_limit(spark: SparkSession) -> Iterator[None]:
    with _raising:  # Or one thread would put back what another had raised.
        before = _limit(spark)
        if before < RAISED_FIELDS:
            spark.conf.set(_LIMIT, RAISED_FIELDS)
        try:
            yield
        finally:
            if before < RAISED_FIELDS:
                spark.conf.set(_LIMIT, before)


def _limit(spark: SparkSession) -> int:
    return int(spark.conf.get(_LIMIT) or 0)
