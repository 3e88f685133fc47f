"""DataFrame operations that both classic Spark and Spark Connect accept."""

from collections.abc import Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from unify_spark.engine.sql import identifier


def union_all(frames: Sequence[DataFrame]) -> DataFrame:
    """By position. Halving keeps each step's analysis small when there are many frames."""
    if len(frames) == 1:
        return frames[0]
    half = len(frames) // 2
    return union_all(frames[:half]).union(union_all(frames[half:]))


def union_by_name(frames: Sequence[DataFrame]) -> DataFrame:
    """A column that a frame lacks is null in it. Sail would give such a column no type."""
    if len(frames) == 1:
        return frames[0]
    kinds = {field.name: field.dataType for frame in frames for field in frame.schema}
    filled = [
        frame.selectExpr(
            *[
                column if name in own else f"CAST(NULL AS {kind.simpleString()}) AS {column}"
                for name, kind in kinds.items()
                for column in [identifier(name)]
            ]
        )
        for frame in frames
        for own in [set(frame.columns)]
    ]
    return union_all(filled)


def aggregate(frame: DataFrame, keys: Sequence[str], aggregates: Sequence[str]) -> DataFrame:
    """GROUP BY, from SQL text."""
    return frame.groupBy(*map(F.expr, keys)).agg(*map(F.expr, aggregates))
