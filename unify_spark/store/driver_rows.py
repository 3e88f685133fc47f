"""Rows that the driver holds, as a DataFrame to be written."""

import json
from collections.abc import Iterable, Sequence
from datetime import date
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from unify_spark.engine.workarounds import one_text_a_task

_FILES_A_TASK = 16  # A task opens its files one after another, and mostly waits.
_ENCODER = json.JSONEncoder(default=date.isoformat, separators=(",", ":"), check_circular=False)


def as_frame(
    spark: SparkSession, files: Sequence[Iterable[Sequence[Any]]], schema: str
) -> DataFrame:
    """`files` has the rows of each file, which stay in one partition. They travel as JSON."""
    names = [column.split()[0].strip("`") for column in schema.split(",")]

    def line(row: Sequence[Any]) -> str:
        return _ENCODER.encode({k: v for k, v in zip(names, row, strict=True) if v is not None})

    tasks = max(1, -(-len(files) // _FILES_A_TASK))
    texts = ["\n".join(line(row) for rows in files[i::tasks] for row in rows) for i in range(tasks)]
    frame = one_text_a_task(spark, texts)
    lines = frame.select(F.explode(F.split("text", "\n")).alias("line")).where("line != ''")
    return lines.select(F.inline(F.array(F.from_json("line", schema, {"mode": "FAILFAST"}))))
