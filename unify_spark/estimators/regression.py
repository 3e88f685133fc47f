"""Least-squares slopes from co-moments."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from unify_spark.moments.state import EPSILON, Array, Moments, divide

# An eigenvalue of the correlation matrix below this share of the largest marks a copy.
_COLLINEAR = 1e-10


class Fit(NamedTuple):
    slopes: Array  # (cell, feature); zero for a feature that is not a covariate
    rank: Array


def fit_slopes(
    moments: Moments, response: Array, covariates: Sequence[str], origins: Mapping[str, float]
) -> Fit:
    """Regress a linear combination of the features on the covariates, in each cell.

    Constant and copied covariates add nothing. The rank is judged on correlations, so that no
    covariate is lost for being on a small scale.
    """
    columns = [moments.index(name) for name in covariates]
    if not columns:
        return Fit(np.zeros_like(moments.mean), np.zeros_like(moments.n))
    gram = moments.comoment[:, columns][:, :, columns]
    cross = np.einsum("cij,cj->ci", moments.comoment[:, columns], np.nan_to_num(response))
    squares = np.einsum("cii->ci", gram)
    level = np.abs(moments.mean[:, columns]) + np.abs([origins.get(x, 0) for x in covariates])
    varies = squares > moments.n[:, None] * (8 * EPSILON * level) ** 2
    scale = divide(np.ones_like(squares), np.sqrt(np.where(varies, squares, 0)), 0)
    values, vectors = np.linalg.eigh(gram * scale[:, :, None] * scale[:, None, :])
    kept = values > _COLLINEAR * values[:, -1:]
    along = divide(np.einsum("cij,ci->cj", vectors, cross * scale), np.where(kept, values, 0), 0)
    slopes = np.zeros_like(moments.mean)
    slopes[:, columns] = scale * np.einsum("cij,cj->ci", vectors, along)
    return Fit(slopes, kept.sum(axis=1))
