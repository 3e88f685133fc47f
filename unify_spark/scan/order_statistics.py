"""Exact quantiles. They take a pass of their own, and a sort of each cell's distinct values."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from unify_spark.engine.frames import aggregate
from unify_spark.moments.experiment import Cell
from unify_spark.rows.plan import Rows
from unify_spark.scan.cells import TOTAL, rows_by_group
from unify_spark.spec import limits


class Wanted(NamedTuple):
    value: str
    quantile: float


class Found(NamedTuple):
    value: float
    std_error: float
    low: float  # The order statistics that bound the quantile with 95% confidence.
    high: float
    is_at_floor: bool  # The order statistic below the value is zero, or the smallest of all.


def order_statistics(
    rows: Rows, wanted: Sequence[Wanted], pooled: bool
) -> dict[tuple[int, Cell], Found]:
    """By position in `wanted` and cell. If `pooled`, all arms make one cell with no arm.

    The value interpolates as NumPy's default does. The error comes from the order statistics
    that bound the quantile with 95% confidence, so it needs no estimate of a density.
    """
    rows = replace(rows, frame=rows.frame.where(rows.used), day=None)
    if pooled:
        rows = replace(rows, arm=None, segments=())
    listed = ", ".join(
        f"struct({i} AS item, {each.quantile!r}D AS q, {each.value} AS value)"
        for i, each in enumerate(wanted)
    )
    cell = ["item", "group_segment", "group_value", "group_arm"]
    values = rows_by_group(rows).selectExpr(*cell[1:], f"inline(array({listed}))")
    counts = aggregate(
        values.where("NOT isnan(value) AND value IS NOT NULL"),
        [*cell, "q", "value"],
        ["count(1) AS ties"],
    )
    window = f"PARTITION BY {', '.join(cell)}"
    ranked = counts.selectExpr(
        "*",
        f"sum(ties) OVER ({window} ORDER BY value) AS last_rank",
        f"sum(ties) OVER ({window}) AS n",
    ).selectExpr("*", "1 + (n - 1) * q AS middle", "sqrt(n * q * (1 - q)) AS spread")
    ranks = {
        "below": "floor(middle)",
        "above": "ceil(middle)",
        "low": "greatest(1, floor(middle - 1.96 * spread))",
        "high": "least(n, ceil(middle + 1.96 * spread))",
    }
    picked = aggregate(
        ranked,
        cell,
        [f"min(IF(last_rank >= {rank}, value, NULL)) AS {name}" for name, rank in ranks.items()]
        + [
            "min(value) AS smallest",
            "min(middle - floor(middle)) AS fraction",
            f"min(spread / greatest(1, {ranks['high']} - {ranks['low']})) AS scale",
        ],
    )
    with rows.guards.explained():
        found = picked.limit(limits.MAX_CELLS * len(wanted)).collect()
    return {
        (item, Cell(None if segment == TOTAL else rows.segments[segment], value, arm)): Found(
            row.below + row.fraction * (row.above - row.below),
            (row.high - row.low) * row.scale,
            row.low,
            row.high,
            row.below in (0, row.smallest),
        )
        for row in found
        for item, segment, value, arm in [row[:4]]
    }
