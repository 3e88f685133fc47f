"""Rows that the driver holds, as a DataFrame of one partition."""

import json
from collections.abc import Sequence
from datetime import date
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

_MOST_IN_A_PLAN = 4 * 2**20  # Characters. Spark copies and prints a plan many times.


def as_frame(spark: SparkSession, rows: Sequence[Sequence[Any]], schema: str) -> DataFrame:
    """A few travel as JSON in the plan, since `createDataFrame` has each executor start Python."""
    names, lines, size = [column.split()[0].strip("`") for column in schema.split(",")], [], 0
    for row in rows:
        known = {name: value for name, value in zip(names, row, strict=True) if value is not None}
        lines.append(json.dumps(known, default=date.isoformat, separators=(",", ":")))
        if (size := size + len(lines[-1])) > _MOST_IN_A_PLAN:
            break
    if not 0 < size <= _MOST_IN_A_PLAN:
        return spark.createDataFrame(rows, schema).coalesce(1)
    line = F.explode(F.split(F.lit("\n".join(lines)), "\n")).alias("line")
    record = F.from_json("line", schema, {"mode": "FAILFAST"})
    return spark.range(1, numPartitions=1).select(line).select(F.inline(F.array(record)))
