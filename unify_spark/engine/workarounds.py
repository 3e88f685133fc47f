"""Everything that works around a limit of Spark or of its JVM, each with its reason.

docs/performance.md says what each saves. None of them changes a figure.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

# Spark compiles no aggregate of over 100 fields, keys included, and each sum then costs about twice
# as much. Serverless Databricks forbids raising that limit, so the scan splits wider work.
MOST_SUMS = 85
# The size of the parts. The JVM does not optimise a method that is handed many more values.
SUMS_IN_A_PART = 55
_MOST_CHARACTERS_IN_A_PLAN = 2 * 2**20


def false_in_small_methods(column: str) -> str:
    """SQL for false, which makes Spark compile its projection as many small methods.

    Spark otherwise writes a whole stage as one method, and the JVM only interprets a method of over
    8,000 bytes. `exists` has no generated code, so its projection is left out of the stage. It may
    be given any column. It is slow, so put it where few rows reach it.
    """
    return f"exists(array({column}), x -> false)"


def never_null(value: str) -> str:
    """A double that is known to be there. Told so, Spark leaves a test out of each of its sums."""
    return f"coalesce({value}, double('NaN'))"


def one_text_a_task(spark: "SparkSession", texts: Sequence[str]) -> "DataFrame":
    """The driver's texts, in the column `text`.

    `createDataFrame` starts Python on the executors, which an ordinary run does not otherwise need.
    So short texts travel in the plan. Long ones cannot, as Spark copies a plan many times.
    """
    from pyspark.sql import functions as F

    tasks = len(texts)
    if sum(map(len, texts)) > _MOST_CHARACTERS_IN_A_PLAN:
        return spark.createDataFrame([(text,) for text in texts], "text STRING").coalesce(tasks)
    own = F.get(F.array(*map(F.lit, texts)), F.col("id").cast("int"))
    return spark.range(tasks, numPartitions=tasks).select(own.alias("text"))


def plan_text(frame: "DataFrame", mode: str = "simple") -> str:
    """What `frame.explain(mode=mode)` prints, or an empty text if the session will not tell.

    PySpark has no public call that returns a plan, and capturing standard output would take it
    from every other thread too. So this makes the private calls that `explain` makes.
    """
    from unify_spark.engine.spark_errors import SPARK_ERRORS

    private: Any = frame
    try:
        if ".connect." in type(frame).__module__:
            return private._explain_string(mode=mode)
        return private._sc._jvm.PythonSQLUtils.explainString(private._jdf.queryExecution(), mode)
    except (*SPARK_ERRORS, AttributeError):
        return ""
