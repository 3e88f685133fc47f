"""The sums that a block's moments are made from. Each costs time on every row, so few are kept."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from unify_spark import features, sql
from unify_spark.sources.rows import BlockPlan

ONE = "1D"


class Term(NamedTuple):
    """The product of one or two SQL values, aggregated by sum or max, or by any if it is 0 or 1."""

    factors: tuple[str, ...]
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


def feature_names(block: BlockPlan[str]) -> tuple[str, ...]:
    indicators = filter(None, map(features.indicator, block.values))
    return tuple(dict.fromkeys([*block.values, *indicators]))


def block_terms(block: BlockPlan[str], complete: bool, shift: Shift | None = None) -> BlockTerms:
    """With `complete`, nothing is expected to be missing: no count or indicator is summed, and a
    missing value turns the block's sums to NaN, so that it cannot pass unnoticed."""
    if complete:
        present = ONE
        values = {name: f"coalesce({value}, double('NaN'))" for name, value in block.values.items()}
        values = {name: values.get(name, ONE) for name in feature_names(block)}
    else:
        present, values = _zero_where_missing(block)
    tallies = {name: _tally(name, value) for name, value in block.tallies.items()}
    tallies |= _size_tallies(values)
    if shift:
        values = _shifted(values, present, shift)
    vector = [present, *values.values()]
    # An indicator times a feature that is zero wherever the indicator is zero is that feature.
    implied = {(present, value) for value in vector}
    if not shift:
        implied |= {(values[seen], values[n]) for n in values if (seen := features.indicator(n))}
        implied |= {(values[n], values[n]) for n in values if n not in block.values}
    gram = {
        (i, j): _product(vector[i], vector[j], implied)
        for i, j in itertools.combinations_with_replacement(range(len(vector)), 2)
    }
    return BlockTerms(tuple(values), gram, tallies, block.columns)


def _zero_where_missing(block: BlockPlan[str]) -> tuple[str, dict[str, str]]:
    def known(name: str) -> str:
        return f"nanvl({block.values[name]}, NULL) IS NOT NULL"

    counts = sql.all_of(known(name) for name in block.values if not features.indicator(name))
    values, indicators = {}, dict[str, str]()
    for name, value in block.values.items():
        condition = counts
        if seen := features.indicator(name):
            condition = f"{counts} AND {known(name)}"
            indicators.setdefault(seen, f"IF({condition}, 1D, 0D)")
        values[name] = f"coalesce(IF({condition}, {value}, 0D), 0D)"
    return f"IF({counts}, 1D, 0D)", values | indicators


def _shifted(values: Mapping[str, str], present: str, shift: Shift) -> dict[str, str]:
    shifted = {}
    for position, (name, value) in enumerate(values.items()):
        if carrier := features.carrier(name):
            origin = sql.double(shift.origins.get(features.variable_of(name), 0))
            value = f"({value} - {origin} * {values[carrier]})"
        shifted[name] = f"({value} - {present} * shifts[{shift.offset + position}])"
    return shifted


def _product(first: str, second: str, implied: set[tuple[str, str]]) -> Term:
    if (first, second) in implied:
        return Term((second,))
    if (second, first) in implied:
        return Term((first,))
    return Term(tuple(sorted((first, second))))


def _tally(name: str, value: str) -> Term:
    return Term((f"coalesce(nanvl({value}, 0D), 0D)",), "max" if name in features.MAXIMA else "sum")


def _size_tallies(values: Mapping[str, str]) -> dict[str, Term]:
    """Enough to tell when a few rows carry the outcome. With no negative value, the plain sum is
    the absolute one, and a flag is much cheaper than another sum."""
    if gap := values.get(features.weighted(features.WEIGHT_GAP, features.OUTCOME)):
        return {features.ABSOLUTE_SUM: Term((f"abs({gap})",))}
    if outcome := values.get(features.OUTCOME):
        return {features.SIGNED: Term((f"({outcome} < 0)",), "any")}
    return {}
