"""A sample whose cost to the driver does not grow with the rows or their partitions."""

import itertools

from pyspark.sql import DataFrame, Row

from unify_spark.engine.frames import aggregate

# Rises with the draw, in some 500 steps, each of which lets in a tenth more rows.
_STEP = "int(8 * log2(double(shiftright(draw, 1) + 4611686018427387904L) + 1))"


def first_by_draw(rows: DataFrame, size: int) -> list[Row]:
    """The rows with the smallest `draw`, a 64-bit hash, whatever the partitioning.

    For a plain top-k, every partition would send `size` rows to the driver. So a count comes first,
    to find the draw below which there are just enough.
    """
    counts = sorted(aggregate(rows, [f"{_STEP} AS step"], ["count(1) AS rows"]).collect())
    totals = itertools.accumulate(count for _, count in counts)
    enough = (step for (step, _), total in zip(counts, totals, strict=True) if total >= size)
    last = next(enough, None)
    few = rows if last is None else rows.where(f"{_STEP} <= {last}")
    # Many rows may share a draw, and one partition sends no more than `size` of them.
    return few.repartition(1).orderBy(*rows.columns).limit(size).collect()
