"""What a DataFrame's physical plan says about reading it more than once."""

import re

from pyspark.sql import DataFrame

from unify_spark.engine.workarounds import plan_text

_PLAIN_STEP = re.compile(
    r"(Photon)?(Project|Filter|ColumnarToRow|ResultStage|(File)?Scan (parquet|orc))\b"
)
_FIXED_STEP = re.compile(
    r"(Project|Filter|ColumnarToRow|AdaptiveSparkPlan|Union|Sort|Generate|Range|LocalTableScan"
    r"|\w*Exchange|\w+Join)\b|FileScan .*Location: InMemoryFileIndex",
    re.DOTALL,
)
_UNREPEATABLE = re.compile(r"UDF|\b(randn?|uuid|shuffle|monotonically_increasing_id)\(")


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
