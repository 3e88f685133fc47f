"""Independent Spark actions side by side. A small one mostly waits, on planning or on storage."""

import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

from pyspark.sql import SparkSession

from unify_spark.engine import jvm
from unify_spark.engine.session import is_connect

_log = logging.getLogger(__name__)


def side_by_side(spark: SparkSession, actions: Sequence[Callable[[], None]]) -> None:
    """Waits for them all, and then raises the error of the first that failed."""
    with ThreadPoolExecutor(len(actions)) as pool:
        started = [pool.submit(_as_in_this_thread(spark, action)) for action in actions]
    for each in started:
        each.result()


@contextmanager
def meanwhile(spark: SparkSession, preparation: Callable[[], None]) -> Iterator[None]:
    """Runs it beside the block. It only saves time, so the step that needs it reports a fault."""
    with ThreadPoolExecutor(1) as pool:
        started = pool.submit(_as_in_this_thread(spark, preparation))
        yield
    if error := started.exception():
        _log.debug("A preparation failed", exc_info=error)


def _as_in_this_thread(spark: SparkSession, action: Callable[[], None]) -> Callable[[], None]:
    """With the caller's job group and tags, so that cancelling stops it too."""
    session: Any = spark
    tags = set()
    with suppress(RuntimeError, AttributeError):  # Classic Spark 3.5 has none.
        tags = set(session.getTags())

    def tagged() -> None:
        for tag in tags:
            session.addTag(tag)
        action()

    return tagged if is_connect(spark) else jvm.as_in_this_thread(spark, tagged)
