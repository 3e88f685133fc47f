"""The mergeable state: the count, means and centred co-moments of a feature vector."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# A linear combination: a coefficient for each feature, and under None the constant.
Recipe = Mapping[str | None, Array | float]

EPSILON = float(np.finfo(float).eps)


def trusted_ratio(n: Array) -> Array:
    """How far a raw sum of squares may exceed the centred one and still give nine digits.

    Among a handful of rows two often come close by chance, and there six digits are enough.
    """
    return np.select([n > 1000, n > 10], [1e4, 1e6], 1e9)


def divide(
    numerator: Array | float, denominator: Array | float, otherwise: float = np.nan
) -> Array:
    """Division that gives `otherwise` where the denominator is zero."""
    shape = np.broadcast(numerator, denominator).shape
    result: Array = np.divide(
        numerator,
        denominator,
        out=np.full(shape, otherwise, float),
        where=np.not_equal(denominator, 0),
    )
    return result


@dataclass(frozen=True, eq=False)
class Moments:
    """The states of several cells side by side. The first axis of each array is the cell.

    An empty cell has n = 0 and zeros elsewhere. States merge; they are never subtracted.
    """

    features: tuple[str, ...]
    n: Array
    mean: Array
    comoment: Array

    @classmethod
    def from_rows(cls, columns: Mapping[str, Any]) -> Self:
        """One cell, from row-level values."""
        rows = np.column_stack([np.asarray(values, float) for values in columns.values()])
        mean = rows.mean(axis=0) if len(rows) else np.zeros(len(columns))
        centred = rows - mean
        count = np.array([len(rows)], float)
        return cls(tuple(columns), count, mean[None], (centred.T @ centred)[None])

    @classmethod
    def from_sums(cls, features: Sequence[str], gram: Array, shift: Array) -> Self:
        """From the sums of products of (1, features - shift), one matrix for each cell."""
        n, sums, products = gram[:, 0, 0], gram[:, 0, 1:], gram[:, 1:, 1:]
        offset = divide(sums, n[:, None], 0)
        comoment = products - n[:, None, None] * _outer(offset)
        # What rounding leaves of a constant feature is no variance, and may be negative.
        varies = np.einsum("cii->ci", comoment) > 16 * EPSILON * np.einsum("cii->ci", products)
        mean = np.where(n[:, None] > 0, shift + offset, 0)
        return cls(tuple(features), n, mean, comoment * _outer(varies))

    @classmethod
    def stack(cls, parts: Sequence[Self]) -> Self:
        """All the parts' cells. A feature that a part lacks is zero in it."""
        features = tuple(dict.fromkeys(name for part in parts for name in part.features))
        aligned = [part.select(features) for part in parts]
        return cls(
            features,
            np.concatenate([part.n for part in aligned]),
            np.concatenate([part.mean for part in aligned]),
            np.concatenate([part.comoment for part in aligned]),
        )

    def index(self, feature: str) -> int:
        return self.features.index(feature)

    def mean_of(self, feature: str) -> Array:
        return self.mean[:, self.index(feature)]

    def sum_of_products(self, first: str, second: str) -> Array:
        """The uncentred sum over rows of first times second."""
        centred: Array = self.comoment[:, self.index(first), self.index(second)]
        return centred + self.n * self.mean_of(first) * self.mean_of(second)

    def effective_count(self, feature: str) -> Array:
        """Kish's (sum of x)^2 / (sum of x^2): how many equal values would give the same sums."""
        total = self.n * self.mean_of(feature)
        return divide(total**2, self.sum_of_products(feature, feature), 0)

    def take(self, cells: Array) -> Self:
        """The cells at these positions; position -1 gives an empty cell."""
        found = cells >= 0
        return replace(
            self,
            n=self.n[cells] * found,
            mean=self.mean[cells] * found[:, None],
            comoment=self.comoment[cells] * found[:, None, None],
        )

    def select(self, features: Sequence[str]) -> Self:
        if tuple(features) == self.features:
            return self
        recipes: dict[str, Recipe] = {name: {} for name in features}
        recipes.update({name: {name: 1} for name in features if name in self.features})
        return self.transform(recipes)

    def transform(self, recipes: Mapping[str, Recipe]) -> Self:
        """New features, each a linear combination of the old; the key None is the constant 1."""
        matrix = np.zeros((len(self.n), len(recipes), len(self.features)))
        constant = np.zeros((len(self.n), len(recipes)))
        for row, recipe in enumerate(recipes.values()):
            for feature, coefficient in recipe.items():
                if feature is None:
                    constant[:, row] = coefficient
                else:
                    matrix[:, row, self.index(feature)] = coefficient
        mean = (np.einsum("cij,cj->ci", matrix, self.mean) + constant) * (self.n > 0)[:, None]
        comoment = matrix @ self.comoment @ matrix.transpose(0, 2, 1)
        return replace(self, features=tuple(recipes), mean=mean, comoment=comoment)

    def merge(self, other: Self) -> Self:
        """The state of both sets of rows together, cell by cell."""
        cells = np.arange(len(self.n))
        return self.stack([self, other]).merge_into(np.concatenate([cells, cells]), len(cells))

    def merge_into(self, targets: Array, size: int) -> Self:
        """Merge each cell into the target cell given for it."""
        n = np.bincount(targets, self.n, size)
        # Averaging offsets from one member's mean keeps a constant feature exactly constant.
        anchor = np.zeros((size, len(self.features)))
        anchor[targets[self.n > 0]] = self.mean[self.n > 0]
        offset = self.mean - anchor[targets]
        mean_offset = divide(_add_into(targets, size, self.n[:, None] * offset), n[:, None], 0)
        between = self.n[:, None, None] * _outer(offset - mean_offset[targets])
        comoment = _add_into(targets, size, self.comoment + between)
        return replace(self, n=n, mean=anchor + mean_offset, comoment=comoment)


def _outer(vectors: Array) -> Array:
    product: Array = vectors[:, :, None] * vectors[:, None, :]
    return product


def _add_into(targets: Array, size: int, values: Array) -> Array:
    totals = np.zeros((size, *values.shape[1:]))
    np.add.at(totals, targets, values)
    return totals
