"""What a DataFrame's physical plan says about reading it more than once."""

import inspect
import re
from types import FunctionType

from pyspark.sql import DataFrame

from unify_spark.engine.spark_errors import SPARK_ERRORS

_PLAIN_STEP = re.compile(
    r"(Photon)?(Project|Filter|ColumnarToRow|ResultStage|(File)?Scan (parquet|orc))\b"
)
_FIXED_STEP = re.compile(
    r"(Project|Filter|ColumnarToRow|AdaptiveSparkPlan|Union|Sort|Generate|Range|LocalTableScan"
    r"|\w*Exchange|\w+Join)\b|FileScan .*Location: InMemoryFileIndex",
    re.DOTALL,
)
_UNREPEATABLE = re.compile(r"UDF|\b(randn?|uuid|shuffle|monotonically_increasing_id)\(")


def plan_text(frame: DataFrame, mode: str = "simple") -> str:
    """Empty if it cannot be had.

    PySpark only prints a plan, and standard output belongs to every thread. So this calls a copy of
    `explain` that has a `print` of its own.
    """
    explain, printed = inspect.unwrap(type(frame).explain), list[str]()
    if "print" in explain.__code__.co_names:
        names = {**explain.__globals__, "print": printed.append}
        quiet = FunctionType(
            explain.__code__, names, None, explain.__defaults__, explain.__closure__
        )
        try:
            quiet(frame, mode=mode)
        except SPARK_ERRORS:
            return ""
    return "\n".join(printed)


def is_plain_read(frame: DataFrame) -> bool:
    """Whether it only picks rows and columns from columnar files."""
    return _has_only(frame, _PLAIN_STEP)


def reads_fixed_files(frame: DataFrame) -> bool:
    """Whether its rows follow from files that were listed once, or from no files at all."""
    # Spark Connect resolves a plan afresh for each action.
    return ".connect." not in type(frame).__module__ and _has_only(frame, _FIXED_STEP)


def _has_only(frame: DataFrame, allowed: re.Pattern[str]) -> bool:
    plan = plan_text(frame).removeprefix("== Physical Plan ==\n")
    # Not by lines, since a literal may hold a line break.
    steps = [step.lstrip("*() 0123456789") for step in re.split(r"\n[ :]*[+:]- ", plan)]
    return all(map(allowed.match, steps)) and not _UNREPEATABLE.search(plan)
