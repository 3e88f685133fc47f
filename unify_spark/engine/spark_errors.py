"""Spark's exceptions, cut down to the line that names the cause."""

import re

from py4j.protocol import Py4JError
from pyspark.errors import PySparkException

SPARK_ERRORS = (PySparkException, Py4JError)

_ERROR_CLASS = re.compile(r"\[[A-Z][A-Z0-9_]{4,}(?:\.[A-Z0-9_]+)?\] [^\n]*")
_JAVA_CAUSE = re.compile(r"^(?:Caused by)?: (?:[\w$]+\.)+[\w$]+: ([^\n]+)", re.MULTILINE)
_NO_DELTA = re.compile(r"data source: delta|DELTA_CONFIGURE_SPARK_SESSION", re.IGNORECASE)


def cause_of(error: BaseException) -> str:
    text = str(error).strip()
    if _NO_DELTA.search(text):
        return (
            "this Spark session has no Delta; start it with unify_spark.local_session(delta=True), "
            "or give spark-submit --packages with Delta's jars"
        )
    lines = _ERROR_CLASS.findall(text)[:1] + _JAVA_CAUSE.findall(text)[-1:]
    if len(lines) == 2 and (lines[1] in lines[0] or lines[0] in lines[1]):
        lines.pop()
    cause = " ".join(lines) or text.partition("\n")[0] or type(error).__name__
    return re.sub(r"\s*SQLSTATE: \w+;?(?: line \d+ pos \d+;?)?", "", cause)[:600]
