"""Quantiles of events, and quantiles within strata. In both, values are not a plain sample.

The error follows Deng, Knoblich and Lu, "Applying the Delta Method in Metric Analytics": the share
of values at or below the quantile is a ratio of two means over units, and its error, read off the
ranks, bounds the quantile. Each unit weighs its stratum's size over its arm's size in that stratum.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from unify_spark.engine import sql
from unify_spark.engine.frames import aggregate
from unify_spark.errors import TooManyCellsError
from unify_spark.moments.experiment import Cell, ExperimentMoments, Stratum, VectorKey
from unify_spark.moments.features import OUTCOME
from unify_spark.rows.metrics.accumulators import STORAGE_TYPES
from unify_spark.rows.plan import Rows
from unify_spark.scan.cells import TOTAL, rows_by_group
from unify_spark.scan.order_statistics import Found

Target = tuple[int, VectorKey, Cell]

_Z = 1.96
_MARKS_PER_DOUBLING = 12
_MOST_MARKS = 1_000_000
_MINOR = 0.01
_APART, _NULL = "\x1f", "\x1e"


class _Part(NamedTuple):
    """One stratum of an arm. `group` finds its rows."""

    group: str
    weight: float
    units: float


@dataclass
class _Ranking:
    """One quantile in one cell. Weights average 1, so `size` is the number of values."""

    quantile: float
    size: float
    parts: list[_Part] = field(default_factory=list)

    @property
    def middle(self) -> float:
        return 1 + (self.size - 1) * self.quantile

    @property
    def spread(self) -> float:
        """The rank's error if the values were independent."""
        return math.sqrt(self.size * self.quantile * (1 - self.quantile))


def weighted_quantiles(
    rows: Rows, wanted: Mapping[tuple[int, VectorKey], ExperimentMoments]
) -> dict[Target, Found]:
    """Two passes: one for the values around each quantile, and one for its rank's error."""
    keys = list(dict.fromkeys(key for _, key in wanted))
    rankings = {
        target: ranking
        for (number, key), moments in wanted.items()
        for target, ranking in _rankings(rows, number, key, keys.index(key), moments)
    }
    if not rankings:
        return {}
    listed, units = list(rankings.values()), _units(rows, keys)
    with rows.guards.explained():
        marks = _marks(_with_parts(units, listed, [0.0] * len(listed)), len(listed))
        values = [_value(ranking, own) for ranking, own in zip(listed, marks, strict=True)]
        errors = _rank_errors(_with_parts(units, listed, values), listed)
    return dict(zip(rankings, map(_found, listed, marks, values, errors), strict=True))


def _rankings(
    rows: Rows, number: int, key: VectorKey, item: int, moments: ExperimentMoments
) -> Iterator[tuple[Target, _Ranking]]:
    """A stratum with no more than strays of one of the main arms is left out for all of them."""
    plan, state = rows.vectors[key], moments.vectors[key].moments
    counts = state.n * state.mean_of(OUTCOME) if plan.events else state.n
    breakdowns: dict[tuple[str | None, str | None], list[int]] = {}
    for position in np.flatnonzero(state.n).tolist():
        breakdowns.setdefault(moments.cells[position][:2], []).append(position)
    for (segment, value), positions in breakdowns.items():
        arms: dict[str | None, list[int]] = {}
        strata: dict[tuple[str | None, ...], dict[str | None, float]] = {}
        for i in positions:
            arms.setdefault(moments.cells[i].arm, []).append(i)
            strata.setdefault(moments.cells[i].stratum, {})[moments.cells[i].arm] = state.n[i]
        shares = {arm: state.n[own].sum() / state.n[positions].sum() for arm, own in arms.items()}
        main = {arm: share for arm, share in shares.items() if share >= _MINOR}
        sizes = {
            stratum: size
            for stratum, own in strata.items()
            for size in [sum(own.values())]
            if all(own.get(arm, 0) > _MINOR * share * size for arm, share in main.items())
        }
        segment_number = TOTAL if segment is None else list(rows.segments).index(segment)
        for arm, own in arms.items():
            weights = np.array([sizes.get(moments.cells[i].stratum, 0) for i in own]) / state.n[own]
            size = float(counts[own] @ (weights > 0))
            if size >= 0.5:
                weights *= size / (counts[own] @ weights)
                parts = [
                    _Part(
                        _group(item, number, segment_number, value, arm, moments.cells[i].stratum),
                        w,
                        state.n[i],
                    )
                    for i, w in zip(own, weights.tolist(), strict=True)
                    if w
                ]
                yield (
                    (number, key, Cell(segment, value, arm)),
                    _Ranking(plan.quantile or 0, round(size), parts),
                )


def _group(
    item: int, number: int, segment: int, value: str | None, arm: str | None, stratum: Stratum
) -> str:
    """One text to join on, since Sail loops over a join whose keys may be null."""
    labels = [_NULL if label is None else label for label in (value, arm, *stratum)]
    return _APART.join(map(str, (item, number, segment, *labels)))


def _units(rows: Rows, keys: Sequence[VectorKey]) -> DataFrame:
    """Each unit once for every group and item, with its values in `bag`."""
    items = []
    for item, key in enumerate(keys):
        outcome = f"nanvl({rows.vectors[key].values[OUTCOME]}, NULL)"
        alone = f"IF({outcome} IS NULL, NULL, array(named_struct('value', {outcome}, 'times', 1D)))"
        bag = f"CAST({rows.vectors[key].events or alone} AS {STORAGE_TYPES['bags']})"
        items.append(f"named_struct('item', {item}, 'bag', {bag})")
    grouped = rows_by_group(replace(rows, frame=rows.frame.where(rows.used), day=None))
    numbers = ", ".join(f"string({name})" for name in ("item", "group_experiment", "group_segment"))
    labels = f"concat(array({numbers}, group_value, group_arm), group_stratum)"
    group = f"array_join({labels}, {sql.strings([_APART, _NULL])})"
    listed = grouped.selectExpr("*", f"inline(array({', '.join(items)}))")
    return listed.selectExpr(f"{group} AS own_group", "bag")


def _with_parts(
    units: DataFrame, rankings: Sequence[_Ranking], values: Sequence[float]
) -> DataFrame:
    known = units.sparkSession.createDataFrame(
        [
            (part.group, i, j, part.weight, float(ranking.middle), ranking.spread, float(value))
            for i, (ranking, value) in enumerate(zip(rankings, values, strict=True))
            for j, part in enumerate(ranking.parts)
        ],
        "own_group STRING, ranking INT, part INT, weight DOUBLE, middle DOUBLE, spread DOUBLE,"
        " quantile DOUBLE",
    )
    return units.where("bag IS NOT NULL").join(F.broadcast(known), "own_group", "inner")


def _marks(units: DataFrame, count: int) -> list[list[Row]]:
    """The values at each quantile, and at ranks ever further from it, with the ranks they cover.

    Values are ranked within narrow bands, and the bands among themselves, so that no task sorts
    a whole column.
    """
    keys = ["ranking", "middle", "spread"]
    values = units.selectExpr(*keys, "weight", "inline(bag)")
    band = "IF(value = 0, 0D, signum(value) * (floor(64 * log2(abs(value))) + 100000))"
    counts = aggregate(values, [*keys, "value"], ["sum(times * weight) AS ties"]).selectExpr(
        "*", f"{band} AS band"
    )
    bands = aggregate(counts, ["ranking", "band"], ["sum(ties) AS size"]).selectExpr(
        "ranking", "band", "sum(size) OVER (PARTITION BY ranking ORDER BY band) - size AS below"
    )
    last = "below + sum(ties) OVER (PARTITION BY ranking, band ORDER BY value)"
    ranked = counts.join(bands, ["ranking", "band"]).selectExpr(
        *keys, "value", f"round({last}, 6) AS last", f"round({last} - ties, 6) AS before"
    )

    def mark(rank: str) -> str:
        distance = f"greatest(abs({rank} - middle) / spread, 0.25D)"
        return f"signum({rank} - middle) * floor({_MARKS_PER_DOUBLING} * log2(4 * {distance}))"

    is_near = "before <= ceil(middle) AND last >= floor(middle)"
    picked = ranked.where(f"{is_near} OR before = 0 OR {mark('before')} != {mark('last')}")
    found = picked.select("ranking", "value", "before", "last").limit(_MOST_MARKS + 1).collect()
    if len(found) > _MOST_MARKS:
        raise TooManyCellsError(
            "too many segment values for a quantile of events; name fewer segments"
        )
    marks: list[list[Row]] = [[] for _ in range(count)]
    for row in sorted(found, key=lambda row: row["value"]):
        marks[row["ranking"]].append(row)
    return marks


def _at(marks: Sequence[Row], rank: float) -> Row:
    """The value that holds a rank, or the next one up that is known."""
    return next((row for row in marks if row["last"] >= rank), marks[-1])


def _value(ranking: _Ranking, marks: Sequence[Row]) -> float:
    """It interpolates as NumPy's default does."""
    rank = math.floor(ranking.middle)
    below, above = (_at(marks, each)["value"] for each in (rank, math.ceil(ranking.middle)))
    return below + (ranking.middle - rank) * (above - below)


def _rank_errors(units: DataFrame, rankings: Sequence[_Ranking]) -> list[float]:
    totals = units.selectExpr(
        "ranking",
        "part",
        "aggregate(bag, 0D, (n, x) -> n + IF(x.value <= quantile, x.times, 0D)) AS s",
        "aggregate(bag, 0D, (n, x) -> n + x.times) AS n",
    )
    sums = [
        f"sum({term}) AS sum{i}" for i, term in enumerate(("s", "n", "s * s", "s * n", "n * n"))
    ]
    found = {
        (row[0], row[1]): row[2:] for row in aggregate(totals, ["ranking", "part"], sums).collect()
    }
    errors = []
    for i, ranking in enumerate(rankings):
        s, n, ss, sn, nn = np.array(
            [found.get((i, j), (0,) * 5) for j in range(len(ranking.parts))], float
        ).T
        weights, sizes = np.array([part[1:] for part in ranking.parts]).T
        share = weights @ s / (weights @ n)
        squares, total = ss - 2 * share * sn + share**2 * nn, s - share * n
        # A stratum with one unit has no mean of its own to measure from.
        centred = np.where(
            sizes > 1, (squares - total**2 / sizes) * sizes / np.maximum(sizes - 1, 1), squares
        )
        # On ties the share is not the quantile, so only its design effect is taken.
        is_inside = 1e-9 < share < 1 - 1e-9
        variance = weights**2 @ (
            np.maximum(centred, 0) / (share * (1 - share)) if is_inside else nn
        )
        errors.append(ranking.spread * math.sqrt(variance / ranking.size))
    return errors


def _found(ranking: _Ranking, marks: Sequence[Row], value: float, error: float) -> Found:
    """Where the mark lies beyond the rank that is wanted, its distance is scaled back."""
    reach, middle = _Z * error, ranking.middle
    low = next((row for row in reversed(marks) if row["before"] < middle - reach), marks[0])
    high = _at(marks, middle + reach)
    down = (value - low["value"]) * reach / max(middle - low["last"], reach, 1e-9)
    up = (high["value"] - value) * reach / max(high["before"] + 1 - middle, reach, 1e-9)
    return Found(value, (down + up) / (2 * _Z), value - down, value + up, False)
