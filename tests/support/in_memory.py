"""Moments straight from NumPy arrays, so that the second stage is tested without Spark.

Arrays are (unit,), or (replication, unit); each replication becomes a value of the segment `rep`.
"""

import numpy as np

from unify_spark.moments import features
from unify_spark.moments.experiment import Cell, ExperimentMoments, VectorKey, VectorMoments
from unify_spark.moments.state import Moments


def vector_of(columns, tallies=None):
    stacked = np.stack(np.broadcast_arrays(*map(np.atleast_2d, columns.values())), axis=-1)
    replications, n, _ = stacked.shape
    mean = stacked.sum(axis=1) / max(n, 1)
    centred = stacked - mean[:, None]
    moments = Moments(
        tuple(columns), np.full(replications, float(n)), mean, centred.transpose(0, 2, 1) @ centred
    )
    own = {features.MISSING: np.zeros(replications)}
    if "dw*y" in columns:
        own[features.ABSOLUTE_SUM] = np.abs(stacked[..., moments.index("dw*y")]).sum(axis=1)
        own[features.HIGHEST] = stacked[..., moments.index("y")].max(axis=1, initial=0)
        own[features.LOWEST_NEGATED] = -stacked[..., moments.index("y")].min(axis=1, initial=0)
    elif "y" in columns:
        own[features.CUBES] = (stacked[..., moments.index("y")] ** 3).sum(axis=1)
    return VectorMoments(moments, own | (tallies or {}))


def plain_vector(y, d=None, x=(), f=None, **more):
    columns = {"y": y} | ({} if d is None else {"d": d}) | more
    for position, covariate in enumerate(x):
        columns |= {f"x{position}": covariate, f"x{position}_seen": np.ones_like(y)}
    return vector_of(columns | ({} if f is None else {"f": f, "f_seen": np.ones_like(y)}))


def weighted_vectors(y, new, old, f=None, v_new=None, v_old=None, roll_up=None):
    """The vectors of metric `y` under policy `new`, and of that policy's weights."""
    weights = {"w": old + 0 * y, "dw": new - old + 0 * y}
    if roll_up:
        weights["rows"] = np.ones_like(y)
    columns = weights | {"y": y}
    for name, variable in ({"y": y} | ({} if f is None else {"r": y - f})).items():
        columns |= {f"{weight}*{name}": weights[weight] * variable for weight in ("w", "dw")}
    if f is not None:
        columns |= {"v": f} if v_new is None else {"v": v_old, "dv": v_new - v_old}
    largest = {
        "largest_treatment": np.atleast_2d(new + 0 * y).max(axis=1),
        "largest_control": np.atleast_2d(old + 0 * y).max(axis=1),
    }
    if roll_up:
        columns, weights = ({k: roll_up(v) for k, v in c.items()} for c in (columns, weights))
    return {
        VectorKey("y", "new"): vector_of(columns),
        VectorKey(None, "new"): vector_of(weights, largest),
    }


def experiment(arms):
    """`arms` maps each arm (None in a log) to its vector of metric `y`, or to several vectors.
    The total is the first replication."""
    arms = {arm: b if isinstance(b, dict) else {VectorKey("y"): b} for arm, b in arms.items()}
    first = next(iter(arms.values()))
    replications = len(next(iter(first.values())).moments.n)
    breakdowns = [(None, None)] + [("rep", str(i)) for i in range(replications) if replications > 1]
    order = np.array([0, *range(replications)])[: len(breakdowns)]
    cells = [Cell(*breakdown, arm) for arm in arms for breakdown in breakdowns]
    vectors = {
        key: VectorMoments.merge_into(
            [b[key].take(order) for b in arms.values()], np.arange(len(cells)), len(cells)
        )
        for key in first
    }
    return ExperimentMoments(cells, next(iter(vectors.values())).moments.n, vectors)


def two_arms(treated, y, x=(), **columns):
    """Arms `b` (treated) and `a`, from whole columns."""
    return experiment(
        {
            arm: plain_vector(
                y[rows], x=[c[rows] for c in x], **{k: v[rows] for k, v in columns.items()}
            )
            for arm, rows in (("a", ~treated), ("b", treated))
        }
    )
