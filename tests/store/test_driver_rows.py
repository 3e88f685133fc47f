from datetime import date
from math import inf, nan

import pytest
from pyspark.sql import functions as F

from unify_spark.engine import workarounds
from unify_spark.store import driver_rows

SCHEMA = "`check` STRING, as_of DATE, n BIGINT, ok BOOLEAN, x DOUBLE, xs ARRAY<DOUBLE>"
ROWS = [
    ('it\'s "${env:HOME}"\\n\n\r\0\u2028\U0001f600', date(2026, 3, 29), 2**63 - 1, True, nan, []),
    ("", date(1582, 10, 10), -(2**53) - 1, False, -0.0, [inf, -inf, nan, None, 5e-324]),
    ("null", date.max, 0, None, 0.1 + 0.2, [1.7976931348623157e308, 2e23, 1 / 3]),
    (None,) * 6,
]


@pytest.mark.parametrize("most", [10**6, 100], ids=["in the plan", "too many"])
@pytest.mark.parametrize("rows", [ROWS, []], ids=["odd values", "none"])
def test_every_value_arrives_as_it_was(spark, monkeypatch, most, rows):
    monkeypatch.setattr(workarounds, "_MOST_CHARACTERS_IN_A_PLAN", most)
    frame = driver_rows.as_frame(spark, [rows], SCHEMA)
    assert frame.dtypes == spark.createDataFrame([], SCHEMA).dtypes
    assert [repr(tuple(row)) for row in frame.collect()] == list(map(repr, rows))


@pytest.mark.parametrize("most", [10**6, 100], ids=["in the plan", "too many"])
def test_many_files_are_shared_among_tasks_and_none_is_split(spark, monkeypatch, most):
    monkeypatch.setattr(workarounds, "_MOST_CHARACTERS_IN_A_PLAN", most)
    files = [[(file, row) for row in range(file % 4)] for file in range(40)]
    frame = driver_rows.as_frame(spark, files, "file INT, n DOUBLE")
    found = frame.withColumn("task", F.spark_partition_id()).collect()
    assert sorted(row[:2] for row in found) == [row for rows in files for row in rows]
    assert len({(row.file, row.task) for row in found}) == len({row.file for row in found})
    assert len({row.task for row in found}) > 1
