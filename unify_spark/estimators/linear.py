"""Every estimator is, or linearises to, a contrast of means: one routine gives each variance."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from unify_spark.moments import features
from unify_spark.moments.state import EPSILON, Array, Moments, divide, trusted_ratio


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value for each cell, and its gradient in the feature means: (group, cell, feature).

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


class Uncertainty(Protocol):
    """What tells how far an estimate may be off."""

    def spread(self, estimate: Estimate) -> Spread: ...

    def pooling_gain(self, estimate: Estimate) -> Array: ...

    def rounding(self, estimate: Estimate) -> Array: ...


@dataclass(frozen=True, eq=False)
class Sample:
    """Independent groups with the same features, and the degrees of freedom that each loses.

    A group is an arm, or a whole log. `origins` were taken off the carried features, and tell how
    large they were when rounded. `inflation` multiplies each group's part of a variance, and
    `most_df` limits that part's degrees of freedom.
    """

    groups: Sequence[Moments]
    lost: Sequence[Array | int]
    origins: Mapping[str, Array | float] = field(default_factory=dict)
    inflation: Array | float = 1
    most_df: Array | float = np.inf

    def contrast(self, group: int, coefficients: Array) -> Estimate:
        """A linear combination of one group's feature means."""
        mean = self.groups[group].mean
        gradient = np.zeros((len(self.groups), *mean.shape))
        gradient[group] = coefficients
        return Estimate((gradient[group] * mean).sum(axis=1), gradient)

    def mean(self, group: int, feature: str) -> Estimate:
        moments = self.groups[group]
        coefficients = np.zeros(len(moments.features))
        coefficients[moments.index(feature)] = 1
        return self.contrast(group, coefficients)

    def parts(self, estimate: Estimate) -> Spread:
        """For each group and cell, g'Cg / (n (n - lost)); NaN with no degree of freedom left."""
        dfs = np.array([moments.n - k for moments, k in zip(self.groups, self.lost, strict=True)])
        dfs = np.where(dfs > 0, dfs, np.nan)
        squares = map(_sum_of_squares, self.groups, estimate.gradient, self._noises)
        parts = divide(np.array(list(squares)), dfs * [moments.n for moments in self.groups])
        return Spread(parts * self.inflation, np.minimum(dfs, self.most_df))

    def spread(self, estimate: Estimate) -> Spread:
        return welch(self.parts(estimate), lambda values: values.sum(axis=0))

    def pooling_gain(self, estimate: Estimate) -> Array:
        """What the variance would gain if the two arms, the first groups, shared one spread."""
        variances, dfs = (part[:2] for part in self.parts(estimate))
        n = np.array([moments.n for moments in self.groups[:2]])
        shared = (variances * n * dfs).sum(axis=0) / dfs.sum(axis=0)
        return np.nan_to_num((divide(shared, n) - variances).sum(axis=0))

    def rounding(self, estimate: Estimate) -> Array:
        """A bound on how far rounding in the sums can have moved an estimate."""
        errors = np.array([_summation_error(moments) for moments in self.groups])
        return ((np.abs(estimate.gradient) * self._sizes).sum(axis=2) * errors).sum(axis=0)

    @cached_property
    def _noises(self) -> list[Array]:
        return list(map(_noise, self.groups, self._sizes))

    @cached_property
    def _sizes(self) -> Array:
        """Each feature's typical magnitude: (group, cell, feature)."""
        sizes = np.array([_root_mean_square(moments) for moments in self.groups])
        names = self.groups[0].features
        for position, name in enumerate(names) if self.origins else ():
            if carrier := features.carrier(name):
                origin = np.abs(self.origins.get(features.variable_of(name), 0))
                sizes[..., position] += origin * sizes[..., names.index(carrier)]
        return sizes


def welch(parts: Spread, total: Callable[[Array], Array]) -> Spread:
    """The total of independent variances, with Welch and Satterthwaite's degrees of freedom."""
    variance = total(parts.variance)
    # Scaled first, so that no square overflows.
    scale = np.nanmax(variance, initial=0) or 1
    df = divide((variance / scale) ** 2, total(divide((parts.variance / scale) ** 2, parts.df, 0)))
    return Spread(variance, np.where(np.isnan(df) & (variance >= 0), total(parts.df), df))


Source = TypeVar("Source", bound=Uncertainty, covariant=True)


@dataclass(frozen=True, eq=False)
class Effect(Generic[Source]):
    """The control's value, and the treatment's value minus it.

    `sides` is for an error that is not the same both ways: how far each arm's value may be too
    high, and how far too low, in the units of a standard error.
    """

    control: Estimate
    difference: Estimate
    sample: Source
    sides: tuple[Array, Array] | None = None

    def sided_errors(self, estimate: Estimate) -> tuple[Array, Array] | None:
        """How far an estimate may be too high and too low: the arms' errors, squared and added."""
        if self.sides is None:
            return None
        slopes, (high, low) = estimate.gradient[..., 0], self.sides
        first, second = (
            np.sqrt(((slopes * np.where(slopes > 0, own, other)) ** 2).sum(axis=0))
            for own, other in ((high, low), (low, high))
        )
        return first, second

    @cached_property
    def spread(self) -> Spread:
        """Of the difference."""
        return self.sample.spread(self.difference)

    @property
    def variance(self) -> Array:
        return self.spread.variance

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


def _noise(moments: Moments, sizes: Array) -> Array:
    """The root of what rounding can add to each feature's sum of squares, in the sums and in the
    values themselves: (2, cell, feature)."""
    n = moments.n[:, None]
    centred = np.abs(np.einsum("cii->ci", moments.comoment))
    summed = np.minimum(n * sizes**2, centred * trusted_ratio(n))
    in_sums = np.sqrt(_summation_error(moments)[:, None] * summed)
    return np.array([in_sums, np.sqrt(n) * EPSILON * sizes])


def _sum_of_squares(moments: Moments, gradient: Array, noise: Array) -> Array:
    """g'Cg, or exactly zero where no more is left than rounding could have made."""
    total = np.einsum("ci,cij,cj->c", gradient, moments.comoment, gradient)
    return np.where(total <= ((np.abs(gradient) * noise).sum(axis=2) ** 2).sum(axis=0), 0, total)
