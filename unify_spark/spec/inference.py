"""The parts of a spec that say how results are judged."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from unify_spark.errors import SpecError
from unify_spark.spec.values import TEXT, Kind, Section, key, number, whole


class Amount(NamedTuple):
    """A number in the metric's units or, if it was written with %, a share: 0.01 is 1%."""

    value: float
    is_percent: bool

    def of(self, control: float) -> float:
        """In the metric's units."""
        return self.value * abs(control) if self.is_percent else self.value


def amount(above: float = -math.inf, below_percent: float = 100) -> Kind:
    def read(value: object) -> Amount:
        if isinstance(value, Amount):
            return value
        text = TEXT.read(value)
        if not text.endswith("%"):
            return Amount(number(above).read(text), False)
        try:
            return Amount(number(0, below_percent).read(text.removesuffix("%")) / 100, True)
        except SpecError:
            wanted = f"between 0% and {below_percent:,g}%"
            raise SpecError(f"expected a percentage {wanted}, got {text!r}") from None

    return Kind(read, {"anyOf": [{"type": "number"}, {"type": "string", "pattern": "%$"}]})


# A change in a metric. A rare event may double, or more.
CHANGE = amount(above=0, below_percent=10_000)


@dataclass(frozen=True, kw_only=True)
class Sequential(Section):
    planned_units: int = key(
        whole(1, 10**12),
        "Units in a comparison's two arms when a decision is likely.",
        required=True,
    )


@dataclass(frozen=True, kw_only=True)
class Prior(Section):
    mean: float = key(number(), "The relative effect expected beforehand; 0.01 is 1%.", 0.0)
    sd: float = key(number(above=0), "The standard deviation of relative effects.", required=True)
