"""The sums that a block's moments are made from. Each costs time on every row, so few are kept."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from unify_spark.engine import sql
from unify_spark.moments import features
from unify_spark.rows.plan import BlockPlan

ONE = "1D"

Factors = tuple[str, ...]


class Term(NamedTuple):
    """A product of SQL values, aggregated by sum or max, or by any if it is 0 or 1."""

    factors: Factors
    merge: str = "sum"


ROWS = Term((ONE,))


@dataclass(frozen=True)
class BlockTerms:
    """`gram` holds the upper triangle of the products of (1, features)."""

    names: tuple[str, ...]
    gram: Mapping[tuple[int, int], Term]
    tallies: Mapping[str, Term]
    columns: frozenset[str]

    def terms(self) -> list[Term]:
        return list(dict.fromkeys([*self.gram.values(), *self.tallies.values()]))


class Shift(NamedTuple):
    """Where a repeated block finds its cell's shifts, and the origins of its carried features."""

    offset: int
    origins: Mapping[str, float]


class Vector(NamedTuple):
    """A block's features as products. All are zero on a row that `present` does not count.

    `flags` gives, for each factor, the 0-or-1 factors that are 1 wherever it is not zero.
    """

    present: str
    values: Mapping[str, Factors]
    flags: Mapping[str, set[str]]

    def product(self, *factors: str) -> Term:
        """In its shortest form, so that equal products of any blocks are summed once."""
        kept = [self.present, *factors]
        for flag in sorted({flag for factor in kept for flag in self.flags.get(factor, ())}):
            others = [factor for factor in kept if factor != flag]
            is_implied = any(flag in self.flags.get(factor, ()) for factor in others)
            kept = others if is_implied else [*others, flag]
        return Term(tuple(sorted(factor for factor in kept if factor != ONE)) or (ONE,))


def block_terms(block: BlockPlan[str], complete: bool, shift: Shift | None = None) -> BlockTerms:
    """With `complete`, nothing is expected to be missing: no count or indicator is summed, and a
    missing value turns the block's sums to NaN, so that it cannot pass unnoticed."""
    vector = _nan_where_missing(block) if complete else _zero_where_missing(block)
    tallies = {name: _tally(name, value) for name, value in block.tallies.items()}
    tallies |= _size_tallies(vector.values)
    if shift:
        vector = _shifted(vector, shift)
    entries = [(), *vector.values.values()]
    gram = {
        (i, j): vector.product(*entries[i], *entries[j])
        for i, j in itertools.combinations_with_replacement(range(len(entries)), 2)
    }
    return BlockTerms(tuple(vector.values), gram, tallies, block.columns)


def _factors(block: BlockPlan[str]) -> dict[str, Factors]:
    return {name: block.products.get(name, (value,)) for name, value in block.values.items()}


def _not_null(value: str) -> str:
    """Spark sums faster what it knows is not null."""
    return value if value == ONE else f"coalesce({value}, double('NaN'))"


def _nan_where_missing(block: BlockPlan[str]) -> Vector:
    values = {name: tuple(map(_not_null, factors)) for name, factors in _factors(block).items()}
    indicators = filter(None, map(features.indicator, block.values))
    return Vector(ONE, values | dict.fromkeys(indicators, ()), {})


def _zero_where_missing(block: BlockPlan[str]) -> Vector:
    def known(value: str) -> str:
        return f"nanvl({value}, NULL) IS NOT NULL"

    factored = _factors(block)
    required = dict.fromkeys(
        factor
        for name, factors in factored.items()
        for factor in factors
        if not features.indicator(name) and factor not in block.certain
    )
    counts = sql.all_of(map(known, required))
    present = f"IF({counts}, 1D, 0D)" if required else ONE
    flags, indicators = {present: {present}}, dict[str, Factors]()

    def zeroed(name: str, factor: str) -> str:
        if factor in block.certain:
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
    return Vector(present, values | indicators, flags)


def _shifted(vector: Vector, shift: Shift) -> Vector:
    present, shifted = vector.present, {}
    values = {name: " * ".join(vector.product(*f).factors) for name, f in vector.values.items()}
    for position, (name, value) in enumerate(values.items()):
        if carrier := features.carrier(name):
            origin = sql.double(shift.origins.get(features.variable_of(name), 0))
            value = f"({value} - {origin} * ({values[carrier]}))"
        shifted[name] = f"({value} - {present} * shifts[{shift.offset + position}])"
    flags = {value: {present} for value in [present, *shifted.values()]}
    return Vector(present, {name: (value,) for name, value in shifted.items()}, flags)


def _tally(name: str, value: str) -> Term:
    return Term((f"coalesce(nanvl({value}, 0D), 0D)",), "max" if name in features.MAXIMA else "sum")


def _size_tallies(values: Mapping[str, Factors]) -> dict[str, Term]:
    """Enough to tell when a few rows carry the outcome. With no negative value, the plain sum is
    the absolute one, and a flag is much cheaper than another sum."""
    if gap := values.get(features.weighted(features.WEIGHT_GAP, features.OUTCOME)):
        return {features.ABSOLUTE_SUM: Term(tuple(f"abs({factor})" for factor in gap))}
    if outcome := values.get(features.OUTCOME):
        return {features.SIGNED: Term((f"({outcome[0]} < 0)",), "any")}
    return {}
