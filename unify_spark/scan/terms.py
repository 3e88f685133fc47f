"""The sums that a vector's moments are made from. Each costs time on every row, so few are kept."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from unify_spark.engine import sql
from unify_spark.engine.workarounds import nan_if_null
from unify_spark.moments import features
from unify_spark.rows.plan import VectorPlan

ONE = "1D"

Factors = tuple[str, ...]


class Term(NamedTuple):
    """A product of SQL values, aggregated by sum or max."""

    factors: Factors
    merge: str = "sum"


ROWS = Term((ONE,))


@dataclass(frozen=True)
class VectorTerms:
    """`gram` holds the upper triangle of the products of (1, features)."""

    names: tuple[str, ...]
    gram: Mapping[tuple[int, int], Term]
    tallies: Mapping[str, Term]
    columns: frozenset[str]

    def terms(self) -> list[Term]:
        return list(dict.fromkeys([*self.gram.values(), *self.tallies.values()]))


class Shift(NamedTuple):
    """Where a repeated vector finds its cell's shifts, and the origins of its carried features."""

    offset: int
    origins: Mapping[str, float]


class Factored(NamedTuple):
    """A vector's features as products. All are zero on a row that `present` does not count.

    `flags` gives, for each factor, the 0-or-1 factors that are 1 wherever it is not zero.
    """

    present: str
    values: Mapping[str, Factors]
    flags: Mapping[str, set[str]]

    def product(self, *factors: str) -> Term:
        """In its shortest form, so that equal products of any vectors are summed once."""
        kept = [self.present, *factors]
        for flag in sorted({flag for factor in kept for flag in self.flags.get(factor, ())}):
            others = [factor for factor in kept if factor != flag]
            is_implied = any(flag in self.flags.get(factor, ()) for factor in others)
            kept = others if is_implied else [*others, flag]
        return Term(tuple(sorted(factor for factor in kept if factor != ONE)) or (ONE,))


def vector_terms(
    vector: VectorPlan[str], complete: bool, shift: Shift | None = None
) -> VectorTerms:
    """With `complete`, nothing is expected to be missing: no count or indicator is summed, and a
    missing value turns the vector's sums to NaN, so that it cannot pass unnoticed."""
    row = _nan_where_missing(vector) if complete else _zero_where_missing(vector)
    tallies = {name: _tally(name, value) for name, value in vector.tallies.items()}
    tallies |= _size_tallies(row.values)
    if shift:
        row = _shifted(row, shift)
    entries = [(), *row.values.values()]
    gram = {
        (i, j): row.product(*entries[i], *entries[j])
        for i, j in itertools.combinations_with_replacement(range(len(entries)), 2)
    }
    return VectorTerms(tuple(row.values), gram, tallies, vector.columns)


def _factors(vector: VectorPlan[str]) -> dict[str, Factors]:
    return {name: vector.products.get(name, (value,)) for name, value in vector.values.items()}


def _not_null(value: str) -> str:
    return value if value == ONE else nan_if_null(value)


def _nan_where_missing(vector: VectorPlan[str]) -> Factored:
    values = {name: tuple(map(_not_null, factors)) for name, factors in _factors(vector).items()}
    indicators = filter(None, map(features.indicator, vector.values))
    return Factored(ONE, values | dict.fromkeys(indicators, ()), {})


def _zero_where_missing(vector: VectorPlan[str]) -> Factored:
    def known(value: str) -> str:
        return f"nanvl({value}, NULL) IS NOT NULL"

    factored = _factors(vector)
    required = dict.fromkeys(
        factor
        for name, factors in factored.items()
        for factor in factors
        if not features.indicator(name) and factor not in vector.certain
    )
    counts = sql.all_of(map(known, required))
    present = f"IF({counts}, 1D, 0D)" if required else ONE
    flags, indicators = {present: {present}}, dict[str, Factors]()

    def zeroed(name: str, factor: str) -> str:
        if factor in vector.certain:
            return _not_null(factor)
        condition, own_flags = counts, {present}
        if seen := features.indicator(name):
            condition = f"{counts} AND {known(factor)}"
            (flag,) = indicators.setdefault(seen, (f"IF({condition}, 1D, 0D)",))
            own_flags = flags[flag] = {present, flag}
        value = f"coalesce(IF({condition}, {factor}, 0D), 0D)"
        flags.setdefault(value, set()).update(own_flags)
        return value

    values = {name: tuple(zeroed(name, f) for f in factors) for name, factors in factored.items()}
    return Factored(present, values | indicators, flags)


def _shifted(row: Factored, shift: Shift) -> Factored:
    present, shifted = row.present, {}
    values = {name: " * ".join(row.product(*f).factors) for name, f in row.values.items()}
    for position, (name, value) in enumerate(values.items()):
        if carrier := features.carrier(name):
            origin = sql.double(shift.origins.get(features.variable_of(name), 0))
            value = f"({value} - {origin} * ({values[carrier]}))"
        shifted[name] = f"({value} - {present} * shifts[{shift.offset + position}])"
    flags = {value: {present} for value in [present, *shifted.values()]}
    return Factored(present, {name: (value,) for name, value in shifted.items()}, flags)


def _tally(name: str, value: str) -> Term:
    return Term((f"coalesce(nanvl({value}, 0D), 0D)",), "max" if name in features.MAXIMA else "sum")


def _size_tallies(values: Mapping[str, Factors]) -> dict[str, Term]:
    """Enough to tell when a few rows carry the outcome, and how skewed it is."""
    if gap := values.get(features.weighted(features.WEIGHT_GAP, features.OUTCOME)):
        return {features.ABSOLUTE_SUM: Term(tuple(f"abs({factor})" for factor in gap))}
    if outcome := values.get(features.OUTCOME):
        return {features.CUBES: Term(outcome * 3)}
    return {}
