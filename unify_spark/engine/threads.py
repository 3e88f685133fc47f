"""Independent Spark actions side by side. A small one mostly waits, on planning or on storage."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from pyspark.sql import SparkSession

from unify_spark.engine import jvm
from unify_spark.engine.session import is_connect


def side_by_side(spark: SparkSession, actions: Sequence[Callable[[], None]]) -> None:
    """Waits for them all, and then raises the error of the first that failed."""
    with ThreadPoolExecutor(len(actions)) as pool:
        started = [pool.submit(_as_in_this_thread(spark, action)) for action in actions]
    for each in started:
        each.result()


def _as_in_this_thread(spark: SparkSession, action: Callable[[], None]) -> Callable[[], None]:
    """With the caller's job group, or on Connect its tags, so that cancelling stops it too."""
    if not is_connect(spark):
        return jvm.as_in_this_thread(spark, action)
    connected: Any = spark
    tags = set(connected.getTags())

    def tagged() -> None:
        for tag in tags:
            connected.addTag(tag)
        action()

    return tagged
