"""The keys that describe a ranker's log, and the limits of a reward."""

from collections.abc import Mapping
from dataclasses import dataclass

from unify_spark.errors import SpecError
from unify_spark.spec.values import LABEL, TEXT, Kind, Section, key, list_of, mapping_of, number

MAX_POSITIONS = 1000


@dataclass(frozen=True, kw_only=True)
class Ranking(Section):
    """A log with a row for each query and item, in which a click needs a look."""

    position: str = key(TEXT, "Where the item was shown, from 1.", required=True)
    examination: tuple[float, ...] = key(
        list_of(number(least=0)), "The chance of a look at positions 1, 2 and so on.", required=True
    )
    ranks: Mapping[str, str] = key(
        mapping_of(LABEL, TEXT), "Each ranker's position for the row's item.", required=True
    )

    def _check(self) -> None:
        if not 0 < max(self.examination, default=0) <= 1:
            raise SpecError("examination: list chances from 0 to 1, at least one of them above 0")
        if len(self.examination) > MAX_POSITIONS:
            raise SpecError(f"examination: the limit is {MAX_POSITIONS:,} positions")


def _range(value: object) -> tuple[float, ...]:
    ends: tuple[float, ...] = list_of(number()).read(value)
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise SpecError(f"expected [low, high] with low below high, got {value!r:.60}")
    return ends


RANGE = Kind(_range, {"type": "array", "items": {"type": "number"}, "minItems": 2, "maxItems": 2})
