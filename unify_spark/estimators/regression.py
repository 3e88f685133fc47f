"""Least-squares slopes from co-moments."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from unify_spark.estimators.strata import Strata
from unify_spark.moments.state import EPSILON, Array, Moments, divide

# An eigenvalue of the correlation matrix below this share of the largest marks a copy.
_COLLINEAR = 1e-10


class Fit(NamedTuple):
    """For each cell, the fit that it shares with its breakdown's other strata."""

    slopes: Array  # (cell, feature); zero for a feature that is not a covariate
    rank: Array
    inverse: Array  # (breakdown, feature, feature), of the covariates' co-moments


def fit_slopes(
    moments: Moments,
    response: Array,
    covariates: Sequence[str],
    origins: Mapping[str, float],
    strata: Strata,
) -> Fit:
    """Regress a linear combination of the features on the covariates, within strata."""
    is_used = (strata.units > 0)[:, None]
    comoment = moments.comoment * is_used[..., None]
    cross = strata.total(np.einsum("cij,cj->ci", comoment, np.nan_to_num(response)))
    inverse, rank = pseudo_inverse(
        strata.total(comoment), strata.total(is_used * noise(moments, origins)), moments, covariates
    )
    slopes = np.einsum("cij,cj->ci", inverse, cross)
    return Fit(slopes[strata.breakdown], rank[strata.breakdown], inverse)


def noise(moments: Moments, origins: Mapping[str, float]) -> Array:
    """The sum of squares that rounding alone could give a constant feature."""
    level = np.abs(moments.mean) + np.abs([origins.get(name, 0) for name in moments.features])
    return moments.n[:, None] * (8 * EPSILON * level) ** 2


def pseudo_inverse(
    matrices: Array, floor: Array, like: Moments, covariates: Sequence[str]
) -> tuple[Array, Array]:
    """The inverse over the covariates, zero elsewhere, and its rank.

    Constant and copied covariates add nothing. The rank is judged on correlations, so that no
    covariate is lost for being on a small scale.
    """
    inverse, columns = np.zeros_like(matrices), np.array(list(map(like.index, covariates)), int)
    if not covariates:
        return inverse, np.zeros(len(matrices))
    gram = matrices[:, columns[:, None], columns]
    squares = np.einsum("cii->ci", gram)
    scale = divide(1, np.sqrt(np.where(squares > floor[:, columns], squares, 0)), 0)
    values, vectors = np.linalg.eigh(gram * scale[:, :, None] * scale[:, None, :])
    kept = values > _COLLINEAR * values[:, -1:]
    axes = vectors * scale[:, :, None]
    stretched = divide(axes, np.where(kept, values, 0)[:, None, :], 0)
    inverse[:, columns[:, None], columns] = stretched @ axes.transpose(0, 2, 1)
    return inverse, kept.sum(axis=1)
