"""Finds a Delta table's date partition that is generated from its time column.

Delta skips such partitions by itself only for a plain range of times, and our condition also keeps
rows whose time is null. Spark does not show how a column is generated, so this plans a query with
a plain bound and looks for the partition filter that Delta derives from it.
"""

import re

from pyspark.sql import DataFrame, types

from unify_spark.engine import sql
from unify_spark.engine.workarounds import plan_text
from unify_spark.tables.versions import describe

# A Thursday in mid-month, so that a week, a month or a year would begin on another day.
_NOON = "TIMESTAMP '2021-07-15 12:00:00'"
_FIRST_WRITER_THAT_GENERATES = 4


def generated_date(frame: DataFrame, name: str, time: str) -> str | None:
    """`name` is SQL for the table, and `time` one of its columns."""
    dates = {f.name for f in frame.schema if isinstance(f.dataType, types.DateType)}
    if not dates:
        return None
    description = describe(frame.sparkSession, name)
    writer = int(description.setting("delta.minWriterVersion") or 0)
    if writer < _FIRST_WRITER_THAT_GENERATES or not dates & description.partitions:
        return None
    plan = plan_text(frame.where(f"{sql.identifier(time)} <= {_NOON}"), "formatted")
    filters = "".join(re.findall(r"^PartitionFilters: .*", plan, re.MULTILINE))
    for column in sorted(dates & description.partitions):
        if re.search(rf"\({re.escape(column)}#\d+ <= 2021-07-15\)", filters):
            return column
    return None
