"""Where an interval is not to be trusted. `make calibrate` shows each threshold at work."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from unify_spark.estimators import WEIGHTED, Comparison
from unify_spark.estimators.on_policy import covariate_names
from unify_spark.moments import features
from unify_spark.moments.experiment import VectorMoments
from unify_spark.moments.features import DENOMINATOR, OUTCOME, WEIGHT, WEIGHT_GAP
from unify_spark.moments.state import Array, Moments, divide

FEWEST_UNITS = 50
FEWEST_EVENTS = 25
FEWEST_EVENTS_IN_A_SMALL_ARM = 200
FEWEST_EFFECTIVE_ROWS = 200
LEAST_EFFECTIVE_SHARE = 0.01
FEWEST_UNITS_PER_SLOPE = 50
FEWEST_BEYOND_QUANTILE = 20


class Caution(NamedTuple):
    applies: Array
    message: str


def cautions(comparison: Comparison, estimator: str) -> Iterator[Caution]:
    is_weighted = estimator in WEIGHTED and bool(comparison.weighted)
    vectors = comparison.weighted if is_weighted else comparison.arms
    rare: Array
    fewest = np.min([vector.moments.n for vector in vectors], axis=0)
    few_units = fewest < FEWEST_UNITS
    yield Caution(few_units, f"fewer than {FEWEST_UNITS} units: the interval may be too narrow")
    if quantile := comparison.metric.quantile:
        rare = fewest * min(quantile, 1 - quantile) < FEWEST_BEYOND_QUANTILE
    elif is_weighted:
        heavy = has_heavy_weights(*(vector.moments for vector in vectors))
        yield Caution(heavy & ~few_units, "heavy weights: the effective sample size is small")
        rare = ~heavy & (_weighted_events(vectors) < 2 * FEWEST_EVENTS)
    else:
        rare = np.minimum(*map(_events, vectors)) < FEWEST_EVENTS
        rare = rare | _is_lopsided(*vectors) | _is_lopsided(*reversed(vectors))
    yield Caution(
        rare & ~few_units, "a few units carry the outcome: the interval may be too narrow"
    )
    if estimator in ("cuped", "lin", "mlrate"):
        varying = _varying(comparison.both_arms, covariate_names(comparison))
        crowded = (varying > 2) & (comparison.units < FEWEST_UNITS_PER_SLOPE * varying)
        yield Caution(crowded, "many covariates for so few units: the interval may be too narrow")
    if comparison.metric.denominator:
        for vector in comparison.arms:
            noisy = _effective_count(vector.moments, DENOMINATOR, otherwise=0) < FEWEST_EVENTS
            yield Caution(noisy & ~few_units, "a few units carry the denominator")


def effective_size(moments: Moments) -> Array:
    """Kish's (sum of w)^2 / (sum of w^2), for the treatment policy and then the control."""
    policies = moments.transform({"t": {WEIGHT: 1, WEIGHT_GAP: 1}, "c": {WEIGHT: 1}})
    return np.array([_effective_count(policies, name, otherwise=0) for name in "tc"])


def has_heavy_weights(*strata: Moments) -> Array:
    moments = strata[0].merge(strata[1]) if len(strata) == 2 else strata[0]
    return np.asarray(is_too_few(effective_size(moments), moments.n).any(axis=0))


def is_too_few(effective: Array, n: Array) -> Array:
    # A small log with even weights is small, not heavy, and is flagged as such.
    floor = np.minimum(FEWEST_EFFECTIVE_ROWS, n / 2)
    too_few: Array = effective < np.maximum(floor, LEAST_EFFECTIVE_SHARE * n)
    return too_few


def _effective_count(moments: Moments, feature: str, otherwise: float) -> Array:
    total = moments.n * moments.mean_of(feature)
    return divide(total**2, moments.sum_of_products(feature, feature), otherwise)


def _events(vector: VectorMoments) -> Array:
    """How many equal values would give the same sum and sum of squares. For a yes-or-no outcome
    it is the count of the rarer answer. It means nothing for an outcome of both signs."""
    events = _effective_count(vector.moments, OUTCOME, otherwise=0)
    events = np.where(_is_binary(vector), np.minimum(events, vector.moments.n - events), events)
    return np.where(vector.tallies[features.SIGNED] > 0, np.inf, events)


def _is_binary(vector: VectorMoments) -> Array:
    total = vector.moments.n * vector.moments.mean_of(OUTCOME)
    return np.isclose(vector.moments.sum_of_products(OUTCOME, OUTCOME), total, rtol=1e-9, atol=0)


def _is_lopsided(small: VectorMoments, large: VectorMoments) -> Array:
    """Equal arms' skews cancel in their difference. A much smaller arm's does not."""
    n, events = small.moments.n, _events(small)
    is_skewed = ~_is_binary(small) & (events < np.minimum(FEWEST_EVENTS_IN_A_SMALL_ARM, 0.75 * n))
    return is_skewed & (2 * n < large.moments.n)


def _weighted_events(vectors: tuple[VectorMoments, ...]) -> Array:
    term = features.weighted(WEIGHT_GAP, OUTCOME)
    absolute = np.sum([vector.tallies[features.ABSOLUTE_SUM] for vector in vectors], axis=0)
    squares = np.sum([b.rebase({}).moments.sum_of_products(term, term) for b in vectors], axis=0)
    return divide(absolute**2, squares, np.inf)


def _varying(moments: Moments, names: list[str]) -> Array:
    columns = [moments.index(name) for name in names]
    count: Array = (moments.comoment[:, columns, columns] > 0).sum(axis=1)
    return count
