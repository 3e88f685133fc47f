"""Rows of totals by any mix of segments, as a whole and one breakdown for each segment."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from unify_spark.errors import DataError, listing
from unify_spark.moments.experiment import Cell
from unify_spark.moments.summaries import Summary

Values = tuple[str | None, ...]
# For each segment, whether a row is of one value rather than of all.
Grain = tuple[bool, ...]

_WORDS_FOR_ALL = {"all", "(all)", "total", "grand total", "overall", "*"}
_BEYOND_CHANCE = 20  # units


class Group(NamedTuple):
    metric: str
    arm: str


Totals = Mapping[Group, Mapping[Values, Summary]]


def breakdowns(totals: Totals, segments: Sequence[str]) -> dict[str, dict[Cell, Summary]]:
    """By metric. Each breakdown comes from the coarsest rows that hold it, pooled if need be."""
    marks = _marks_of_all(totals, segments)
    found: dict[str, dict[Cell, Summary]] = {}
    by_group = {group: _by_grain(rows, marks) for group, rows in totals.items()}
    _mark_lost_rows(by_group)
    for group, grains in by_group.items():
        cells = found.setdefault(group.metric, {})
        coarsest_first = sorted(grains, key=lambda grain: (sum(grain), -_units(grains[grain])))
        whole = list(grains[coarsest_first[0]].values())
        cells[Cell(None, None, group.arm)] = Summary.pooled(whole)
        for place, segment in enumerate(segments):
            holding = next((grains[grain] for grain in coarsest_first if grain[place]), {})
            parts: dict[str | None, list[Summary]] = {}
            for values, summary in holding.items():
                parts.setdefault(values[place], []).append(summary)
            for value, own in parts.items():
                cells[Cell(segment, value, group.arm)] = Summary.pooled(own)
    return found


def _mark_lost_rows(by_group: Mapping[Group, Mapping[Grain, dict[Values, Summary]]]) -> None:
    """An arm that has no row where another arm has many units has lost it, and without it would
    be pooled from different people."""
    shares: dict[tuple[str, Grain], dict[Values, float]] = {}
    parts = [(g.metric, *part) for g, grains in by_group.items() for part in grains.items()]
    for metric, grain, rows in parts:
        largest, units = shares.setdefault((metric, grain), {}), _units(rows) or 1
        for values, summary in rows.items():
            largest[values] = max(largest.get(values, 0), summary.n / units)
    for metric, grain, rows in parts:
        units = _units(rows)
        for values, share in shares[metric, grain].items():
            if values not in rows and share * units >= _BEYOND_CHANCE:
                rows[values] = Summary.unknown()


def _marks_of_all(totals: Totals, segments: Sequence[str]) -> Collection[str | None]:
    """The labels that stand for all of a segment's values. A blank may instead be a value of its
    own, and taking one for the other would drop units or count them twice: the counts decide."""
    labels = {value for rows in totals.values() for values in rows for value in values}
    words = {label for label in labels if label and label.casefold() in _WORDS_FOR_ALL}
    if words and not any(_is_less_than_a_part(_by_grain(rows, words)) for rows in totals.values()):
        return words
    if None not in labels:
        return ()
    mixed = [grains for rows in totals.values() if len(grains := _by_grain(rows, [None])) > 1]
    if not mixed or any(map(_adds_up, mixed)):
        return [None]
    if any(map(_is_less_than_a_part, mixed)):
        return ()
    raise DataError(
        f"rows with no value of {listing(segments)} are not the sum of the others, so they may be "
        "totals or a group of their own; say which in segments, as in coalesce(platform, 'all') "
        "or coalesce(platform, 'unknown')"
    )


def _by_grain(
    rows: Mapping[Values, Summary], marks: Collection[str | None]
) -> dict[Grain, dict[Values, Summary]]:
    grains: dict[Grain, dict[Values, Summary]] = {}
    for values, summary in rows.items():
        grains.setdefault(tuple(value not in marks for value in values), {})[values] = summary
    return grains


def _units(rows: Mapping[Values, Summary]) -> float:
    return sum(summary.n for summary in rows.values())


def _adds_up(grains: Mapping[Grain, Mapping[Values, Summary]]) -> bool:
    """Whether two grains count the same units, and not just a handful by chance."""
    sizes = Counter(map(_units, grains.values()))
    return any(size >= _BEYOND_CHANCE and times > 1 for size, times in sizes.items())


def _is_less_than_a_part(grains: Mapping[Grain, Mapping[Values, Summary]]) -> bool:
    largest = max(summary.n for rows in grains.values() for summary in rows.values())
    return 0 < _units(grains[min(grains, key=sum)]) < largest
