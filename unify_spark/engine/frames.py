"""DataFrame operations that both classic Spark and Spark Connect accept."""

from collections.abc import Sequence
from functools import reduce

from pyspark.sql import DataFrame
from pyspark.sql import functions as F


def union_all(frames: Sequence[DataFrame]) -> DataFrame:
    """By position. Halving keeps each step's analysis small when there are many frames."""
    if len(frames) == 1:
        return frames[0]
    half = len(frames) // 2
    return union_all(frames[:half]).union(union_all(frames[half:]))


def union_by_name(frames: Sequence[DataFrame]) -> DataFrame:
    """A column that a frame lacks is null in it."""
    return reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), frames)


def aggregate(frame: DataFrame, keys: Sequence[str], aggregates: Sequence[str]) -> DataFrame:
    """GROUP BY, from SQL text."""
    return frame.groupBy(*map(F.expr, keys)).agg(*map(F.expr, aggregates))
