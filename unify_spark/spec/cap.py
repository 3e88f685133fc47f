"""The limits at which a unit's value is winsorised."""

from typing import NamedTuple

from unify_spark.errors import SpecError
from unify_spark.spec.inference import Amount, amount
from unify_spark.spec.values import Kind

_AMOUNT = amount()


class Caps(NamedTuple):
    low: Amount | None
    high: Amount | None


def _read(value: object) -> Amount | Caps:
    if isinstance(value, Amount) or not isinstance(value, list | tuple):
        cap: Amount | Caps = _AMOUNT.read(value)
    elif len(value) == 2 and any(end is not None for end in value):
        cap = Caps(*(None if end is None else _AMOUNT.read(end) for end in value))
    else:
        raise SpecError(f"expected one upper limit or [low, high], got {value!r:.60}")
    low, high = both_ends(cap)
    if high and high.is_percent and high.value <= 0.5:
        raise SpecError("this upper limit would flatten most units; write 99%, or [1%, 99%]")
    if low and low.is_percent and low.value >= 0.5:
        raise SpecError("this lower limit would flatten most units; write such as [1%, 99%]")
    if low and high and not (low.is_percent or high.is_percent) and low.value >= high.value:
        raise SpecError(f"the low limit, {low.value:g}, must be below the high one")
    return cap


def both_ends(cap: Amount | Caps | None) -> Caps:
    return cap if isinstance(cap, Caps) else Caps(None, cap)


_END = {"anyOf": [*_AMOUNT.schema["anyOf"], {"type": "null"}]}
_PAIR = {"type": "array", "items": _END, "minItems": 2, "maxItems": 2}
CAP = Kind(_read, {"anyOf": [*_AMOUNT.schema["anyOf"], _PAIR]})
