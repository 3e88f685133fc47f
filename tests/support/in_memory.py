"""Moments straight from NumPy arrays, so that the second stage is tested without Spark.

Arrays are (unit,), or (replication, unit); each replication becomes a value of the segment `rep`.
"""

from datetime import date, timedelta
from itertools import combinations_with_replacement

import numpy as np

from tests.support import reference
from unify_spark.moments import features
from unify_spark.moments.experiment import Cell, Entry, ExperimentMoments, VectorKey, VectorMoments
from unify_spark.moments.state import Moments

FIRST_DAY = date(2026, 3, 1)
_NUMBERS_IN_CACHE = 50_000


def vector_of(columns, tallies=None):
    values = dict(
        zip(columns, np.broadcast_arrays(*map(np.atleast_2d, columns.values())), strict=True)
    )
    replications, n = next(iter(values.values())).shape
    mean = np.column_stack([column.sum(axis=1) for column in values.values()]) / max(n, 1)
    comoment = np.zeros((replications, len(values), len(values)))
    step = max(1, _NUMBERS_IN_CACHE // max(n * len(values), 1))
    for start in range(0, replications, step):
        part = slice(start, start + step)
        centred = np.stack([column[part] for column in values.values()], axis=1, dtype=float)
        centred -= mean[part, :, None]
        comoment[part] = centred @ centred.transpose(0, 2, 1)
    moments = Moments(tuple(columns), np.full(replications, float(n)), mean, comoment)
    own, y = {features.MISSING: np.zeros(replications)}, values.get("y")
    if "dw*y" in columns:
        own[features.ABSOLUTE_SUM] = np.abs(values["dw*y"]).sum(axis=1)
        own[features.HIGHEST] = y.max(axis=1, initial=0)
        own[features.LOWEST_NEGATED] = -y.min(axis=1, initial=0)
    elif "y" in columns:
        own[features.CUBES] = np.einsum("ri,ri,ri->r", y, y, y, dtype=float)
    return VectorMoments(moments, own | (tallies or {}))


def plain_vector(y, d=None, x=(), f=None, **more):
    columns = {"y": y} | ({} if d is None else {"d": d}) | more
    for position, covariate in enumerate(x):
        columns |= {f"x{position}": covariate, f"x{position}_seen": np.ones_like(y)}
    return vector_of(columns | ({} if f is None else {"f": f, "f_seen": np.ones_like(y)}))


def mostly_zero(values, n):
    """For each replication, `n` units of which only those given may be other than 0."""
    total, squares, cubes = ((1.0 * np.atleast_2d(values) ** k).sum(axis=1) for k in (1, 2, 3))
    return _from_power_sums(total, squares, cubes, n)


def yes_or_no(successes, n):
    successes = 1.0 * np.atleast_1d(successes)
    return _from_power_sums(successes, successes, successes, n)


def _from_power_sums(total, squares, cubes, n):
    centred = (squares - total**2 / n)[:, None, None]
    moments = Moments(("y",), np.full(len(total), float(n)), (total / n)[:, None], centred)
    return VectorMoments(moments, {features.MISSING: 0 * total, features.CUBES: cubes})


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


def from_rows(arm, vectors, segments=None, strata=(), days=None, tallies=None):
    """Any design, from whole columns. `arm` is labels, or true for `b` and false for `a`.

    `vectors` maps a metric's name or a key to its features; a row whose `y` is NaN is left out.
    `tallies` maps the same names to values for each row. `days` count from `FIRST_DAY`.
    """
    arms, arm_codes = np.unique(arm, return_inverse=True)
    arms = ["ab"[label] if isinstance(label, bool) else label for label in arms.tolist()]
    found, stratum_codes = _combinations(strata, len(arm))
    groups, size = stratum_codes * len(arms) + arm_codes, len(found) * len(arms)
    own = [(label, stratum) for stratum in found for label in arms]
    cells, places = [], []
    for segment, column in {None: np.zeros(len(arm), int), **(segments or {})}.items():
        values, codes = np.unique(column, return_inverse=True)
        present, place = np.unique(codes * size + groups, return_inverse=True)
        places.append(place)
        labels = [segment and str(value) for value in values]
        cells += [Cell(segment, labels[i // size], *own[i % size]) for i in present]
    entries = {}
    if days is not None:
        for i, count in zip(*np.unique(days * size + groups, return_counts=True), strict=True):
            entries[Entry(FIRST_DAY + timedelta(int(i // size)), *own[i % size])] = int(count)
    built = {
        VectorKey(key) if isinstance(key, str) else key: _grouped(
            places, columns, (tallies or {}).get(key, {})
        )
        for key, columns in vectors.items()
    }
    units = np.concatenate([np.bincount(place) for place in places]).astype(float)
    return ExperimentMoments(cells, units, built, entries=entries)


def _combinations(columns, rows):
    labels, codes = [()], np.zeros(rows, int)
    for column in columns:
        values, own = np.unique(column, return_inverse=True)
        labels = [(*label, str(value)) for label in labels for value in values]
        codes = codes * len(values) + own
    return labels, codes


def _grouped(places, columns, tallies):
    def total(values):
        return np.concatenate([np.bincount(place, values) for place in places])

    y = np.asarray(columns.get("y", np.zeros(len(places[0]))), float)
    kept = ~np.isnan(y)
    shift = np.array([np.median(np.nan_to_num(column)) for column in columns.values()])
    terms = [kept * 1.0]
    terms += [np.where(kept, c - at, 0) for c, at in zip(columns.values(), shift, strict=True)]
    gram = np.zeros((len(total(terms[0])), len(terms), len(terms)))
    for i, j in combinations_with_replacement(range(len(terms)), 2):
        gram[:, i, j] = gram[:, j, i] = total(terms[i] * terms[j])
    y = np.nan_to_num(y)
    own = {features.MISSING: ~kept, features.CUBES: y * y * y} | tallies
    if "dw*y" in columns:
        own[features.ABSOLUTE_SUM] = np.abs(columns["dw*y"])
    sums = {name: total(values) for name, values in own.items()}
    for name in features.MAXIMA & set(own):
        sums[name] = np.full(len(gram), np.max(own[name]))
    return VectorMoments(Moments.from_sums(list(columns), gram, shift), sums)


def with_open_windows(y, is_open):
    """For `from_rows`, the vectors and tallies of a metric `y` whose windows are cut short."""
    closed = VectorKey("y", part=features.CLOSED_WINDOWS)
    vectors = {"y": {"y": y}, closed: {"y": np.where(is_open, np.nan, y)}}
    return vectors, {closed: {features.OPEN_WINDOWS: is_open, features.MISSING: 0 * y}}


def covariates(*columns):
    return {f"x{position}": column for position, column in enumerate(columns)}


def overlapping(treated, y, new, old, share=0.5, **design):
    """A test of `new` against `old`, from each one's chance of the logged action."""
    mixture = share * new + (1 - share) * old
    weights = {"w": old / mixture, "dw": (new - old) / mixture}
    metric, policy = VectorKey("y", "new"), VectorKey(None, "new")
    products = {f"{name}*y": weight * y for name, weight in weights.items()}
    vectors = {"y": {"y": y}, metric: weights | products | {"y": y}, policy: weights}
    tallies = {
        metric: {features.HIGHEST: y, features.LOWEST_NEGATED: -y},
        policy: {"largest_treatment": new / mixture, "largest_control": old / mixture},
    }
    return from_rows(np.where(treated, "new", "old"), vectors, tallies=tallies, **design)


def capped(treated, y, cap):
    excess = np.maximum(y - cap, 0)
    tallies = {
        features.CAPPED: excess > 0,
        features.EXCESS: excess,
        features.EXCESS_SQUARES: excess**2,
    }
    return from_rows(treated, {"y": {"y": y - excess}}, tallies={"y": tallies})


def quantile_vector(y, q):
    y = np.atleast_2d(y)
    value, error = reference.quantile(y, q)
    low, high = reference.quantile_bounds(y, q)
    tallies = {
        features.QUANTILE: value,
        features.QUANTILE_ERROR: error,
        features.QUANTILE_BELOW: (value - low) / 1.96,
        features.QUANTILE_ABOVE: (high - value) / 1.96,
    }
    return vector_of({"y": y}, tallies)
