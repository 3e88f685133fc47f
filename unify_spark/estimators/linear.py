"""Every estimator is, or linearises to, a contrast of means: one routine gives each variance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unify_spark.moments import features
from unify_spark.moments.state import EPSILON, Array, Moments, divide, trusted_ratio


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value for each cell, and its gradient in the feature means: (stratum, cell, feature).

    Arithmetic on estimates applies the chain rule, which is the delta method.
    """

    value: Array
    gradient: Array

    def __add__(self, other: "Estimate | Array | float") -> "Estimate":
        if isinstance(other, Estimate):
            return Estimate(self.value + other.value, self.gradient + other.gradient)
        return Estimate(self.value + other, self.gradient)

    def __sub__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value - other.value, self.gradient - other.gradient)

    def __mul__(self, other: "Estimate | Array | float") -> "Estimate":
        if isinstance(other, Estimate):
            gradient = (self * other.value).gradient + (other * self.value).gradient
            return Estimate(self.value * other.value, gradient)
        return Estimate(self.value * other, self.gradient * np.asarray(other)[..., None])

    def __truediv__(self, other: "Estimate") -> "Estimate":
        quotient = divide(self.value, other.value)
        return Estimate(quotient, divide((self - other * quotient).gradient, other.value[:, None]))


class Spread(NamedTuple):
    variance: Array
    df: Array


@dataclass(frozen=True, eq=False)
class Sample:
    """Independent strata with the same features, and the degrees of freedom that each loses.

    `origins` were taken off the carried features, and tell how large they were when rounded.
    """

    strata: Sequence[Moments]
    lost: Sequence[Array | int]
    origins: Mapping[str, Array | float] = field(default_factory=dict)

    def contrast(self, stratum: int, coefficients: Array) -> Estimate:
        """A linear combination of one stratum's feature means."""
        mean = self.strata[stratum].mean
        gradient = np.zeros((len(self.strata), *mean.shape))
        gradient[stratum] = coefficients
        return Estimate((gradient[stratum] * mean).sum(axis=1), gradient)

    def mean(self, stratum: int, feature: str) -> Estimate:
        moments = self.strata[stratum]
        coefficients = np.zeros(len(moments.features))
        coefficients[moments.index(feature)] = 1
        return self.contrast(stratum, coefficients)

    def spread(self, estimate: Estimate) -> Spread:
        """The sum over strata of g'Cg / (n (n - lost)), with Welch-Satterthwaite's df.

        Both are NaN in a cell where a stratum has no degree of freedom left.
        """
        dfs = np.array([moments.n - k for moments, k in zip(self.strata, self.lost, strict=True)])
        dfs = np.where(dfs > 0, dfs, np.nan)
        squares = map(_sum_of_squares, self.strata, estimate.gradient, self._sizes)
        parts = divide(np.array(list(squares)), dfs * [moments.n for moments in self.strata])
        variance = parts.sum(axis=0)
        welch = divide(np.ones_like(variance), (divide(parts, variance) ** 2 / dfs).sum(axis=0))
        return Spread(variance, np.where(variance == 0, dfs.sum(axis=0), welch))

    def rounding(self, estimate: Estimate) -> Array:
        """A bound on how far rounding in the sums can have moved an estimate."""
        errors = np.array([_summation_error(moments) for moments in self.strata])
        return ((np.abs(estimate.gradient) * self._sizes).sum(axis=2) * errors).sum(axis=0)

    @cached_property
    def _sizes(self) -> Array:
        """Each feature's typical magnitude: (stratum, cell, feature)."""
        sizes = np.array([_root_mean_square(moments) for moments in self.strata])
        names = self.strata[0].features
        for position, name in enumerate(names) if self.origins else ():
            if carrier := features.carrier(name):
                origin = np.abs(self.origins.get(features.variable_of(name), 0))
                sizes[..., position] += origin * sizes[..., names.index(carrier)]
        return sizes


class Effect(NamedTuple):
    """The control's value, and the treatment's value minus it."""

    control: Estimate
    difference: Estimate
    sample: Sample

    @property
    def treatment(self) -> Estimate:
        return self.control + self.difference

    @property
    def relative(self) -> Estimate:
        """The difference over the absolute control value; NaN where that is zero."""
        is_zero = np.abs(self.control.value) <= self.sample.rounding(self.control)
        return self.difference / (self.control * np.where(is_zero, 0, np.sign(self.control.value)))


def _summation_error(moments: Moments) -> Array:
    # Adding equal terms rounds the same way each time, so the bound grows with n, not its root.
    return EPSILON * (64 + np.minimum(moments.n, 1e7) / 4)


def _root_mean_square(moments: Moments) -> Array:
    variance = divide(np.einsum("cii->ci", moments.comoment), moments.n[:, None], 0)
    size: Array = np.sqrt(np.abs(variance) + moments.mean**2)
    return size


def _sum_of_squares(moments: Moments, gradient: Array, sizes: Array) -> Array:
    """g'Cg, or exactly zero where no more is left than rounding could have made."""
    total = np.einsum("ci,cij,cj->c", gradient, moments.comoment, gradient)
    n = moments.n[:, None]
    centred = np.abs(np.einsum("cii->ci", moments.comoment))
    summed = np.minimum(n * sizes**2, centred * trusted_ratio(n))
    in_sums = _summation_error(moments) * (np.abs(gradient) * np.sqrt(summed)).sum(axis=1) ** 2
    in_values = moments.n * (EPSILON * np.abs(gradient * sizes).sum(axis=1)) ** 2
    return np.where(total <= in_sums + in_values, 0, total)
