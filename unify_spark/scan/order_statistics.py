"""Exact quantiles. A sketch brackets each one, and only the values in the bracket are sorted."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from unify_spark.engine import sql
from unify_spark.engine.frames import aggregate
from unify_spark.engine.session import is_sail
from unify_spark.errors import DataError
from unify_spark.moments.experiment import Cell
from unify_spark.rows.plan import Rows
from unify_spark.scan.cells import TOTAL, rows_by_group
from unify_spark.spec import limits

SORTED_WHOLE = 50_000  # A cell with no more values needs no bracket.
SKETCH_ACCURACY = 2_000  # The sketch's ranks are off by at most the count over this.

_Z = 1.96
# How far a bracket reaches to each side, as a share of the ranks. Sail's sketch has no bound on its
# error, so a bracket that misses gives way to the next.
_REACHES = (0.001, 0.006, 0.05)
_GROUP = ["group_experiment", "group_segment", "group_value", "group_arm"]

# An item's position, an experiment's number, and a cell's segment, value and arm.
_Target = tuple[int, int, int, str | None, str | None]
_Bracket = tuple[float, float]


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
) -> dict[tuple[int, int, Cell], Found]:
    """By position in `wanted`, experiment and cell. With `pooled`, all arms make one cell.

    The value interpolates as NumPy's default does. The error comes from the order statistics
    that bound the quantile with 95% confidence, so it needs no estimate of a density.
    """
    rows = replace(rows, frame=rows.frame.where(rows.used), day=None)
    if pooled:
        rows = replace(rows, arm=None, segments=())
    grouped = rows_by_group(rows).selectExpr(
        *_GROUP, *[f"nanvl({each.value}, NULL) AS value{i}" for i, each in enumerate(wanted)]
    )
    with rows.guards.explained():
        brackets = _brackets(grouped, wanted)
        while True:
            tried = {target: choices.pop(0) for target, choices in brackets.items() if choices}
            picked = _pick(grouped, wanted, tried)
            missed = {
                target
                for target, (start, end) in tried.items()
                if target not in picked or picked[target].low < start or picked[target].high > end
            }
            if not missed:
                break
            if not all(brackets[target] for target in missed):
                raise DataError("the source changed between two reads; pass a stable table")
            for target in tried.keys() - missed:
                brackets[target].insert(0, tried[target])
    return {
        (
            item,
            number,
            Cell(None if segment == TOTAL else rows.segments[segment], value, arm),
        ): Found(
            row.below + row.fraction * (row.above - row.below),
            (row.high - row.low) * row.scale,
            row.low,
            row.high,
            row.below in (0, row.smallest),
        )
        for (item, number, segment, value, arm), row in picked.items()
    }


def _brackets(grouped: DataFrame, wanted: Sequence[Wanted]) -> dict[_Target, list[_Bracket]]:
    """For each large cell, ranges that should hold its order statistics, the narrowest first."""
    takes_arrays = not is_sail(grouped.sparkSession)
    columns = []
    for i, each in enumerate(wanted):
        ends = [each.quantile + side * reach for reach in _REACHES for side in (-1, 1)]
        shares = [sql.double(min(max(end, 0), 1)) for end in ends]
        sketch = f"percentile_approx(value{i}, {{}}, {SKETCH_ACCURACY})".format
        marks = sketch(sql.doubles(shares)) if takes_arrays else sql.doubles([*map(sketch, shares)])
        columns += [f"count(value{i}) AS count{i}", f"{marks} AS marks{i}"]
    is_large = sql.any_of(f"count{i} > {SORTED_WHOLE}" for i in range(len(wanted)))
    brackets = {}
    for row in (
        aggregate(grouped, _GROUP, columns).where(is_large).limit(limits.MAX_CELLS).collect()
    ):
        for i, (_, q) in enumerate(wanted):
            if (count := row[f"count{i}"]) > SORTED_WHOLE:
                needed = _Z * math.sqrt(q * (1 - q) / count) + 3 / count + 1 / SKETCH_ACCURACY
                marks = row[f"marks{i}"]
                brackets[i, row[0], row[1], row[2], row[3]] = [
                    (start if q > reach else -math.inf, end if q + reach < 1 else math.inf)
                    for reach, start, end in zip(_REACHES, marks[::2], marks[1::2], strict=True)
                    if reach >= needed
                ] + [(-math.inf, math.inf)]
    return brackets


def _pick(
    grouped: DataFrame, wanted: Sequence[Wanted], brackets: Mapping[_Target, _Bracket]
) -> dict[_Target, Row]:
    """The order statistics, which are right if they lie within their bracket."""
    cell = ["item", *_GROUP]
    listed = ", ".join(
        f"struct({i} AS item, {each.quantile!r}D AS q, value{i} AS value)"
        for i, each in enumerate(wanted)
    )
    values = grouped.selectExpr(*_GROUP, f"inline(array({listed}))").where("value IS NOT NULL")
    sort_key = "value"
    if brackets:
        known = grouped.sparkSession.createDataFrame(
            [(*target, *bracket) for target, bracket in brackets.items()],
            "of_item INT, of_group_experiment INT, of_group_segment INT, of_group_value STRING,"
            " of_group_arm STRING, bottom DOUBLE, top DOUBLE",
        )
        same = sql.all_of(f"{name} <=> of_{name}" for name in cell)
        values = values.join(F.broadcast(known), F.expr(same), "left")
        # All that lies to one side of the bracket counts as one value.
        sort_key = (
            "CASE WHEN value < bottom THEN double('-Infinity')"
            " WHEN value > top THEN double('Infinity') ELSE value END"
        )
    counts = aggregate(
        values,
        [*cell, "q", f"{sort_key} AS sort_key"],
        ["count(1) AS ties", "min(value) AS lowest"],
    )
    window = f"PARTITION BY {', '.join(cell)}"
    ranked = counts.selectExpr(
        "*",
        f"sum(ties) OVER ({window} ORDER BY sort_key) AS last_rank",
        f"sum(ties) OVER ({window}) AS n",
    ).selectExpr("*", "1 + (n - 1) * q AS middle", "sqrt(n * q * (1 - q)) AS spread")
    ranks = {
        "below": "floor(middle)",
        "above": "ceil(middle)",
        "low": f"greatest(1, floor(middle - {_Z} * spread))",
        "high": f"least(n, ceil(middle + {_Z} * spread))",
    }
    picked = aggregate(
        ranked,
        cell,
        [f"min(IF(last_rank >= {rank}, lowest, NULL)) AS {name}" for name, rank in ranks.items()]
        + [
            "min(lowest) AS smallest",
            "min(middle - floor(middle)) AS fraction",
            f"min(spread / greatest(1, {ranks['high']} - {ranks['low']})) AS scale",
        ],
    )
    found = picked.limit(limits.MAX_CELLS * len(wanted)).collect()
    return {(row[0], row[1], row[2], row[3], row[4]): row for row in found}
