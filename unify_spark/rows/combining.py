"""How a unit's rows or events combine into one value."""

from collections.abc import Callable

from unify_spark.rows.accumulators import Accumulator

# Registers an accumulator by its part of a name, its value and its kind, and gives its column.
Reserve = Callable[[str, str, str], str]

_ONE_IF_PRESENT = "IS NULL, NULL, 1D)"


def combined(aggregate: str, value: str, reserve: Reserve) -> str:
    """SQL over a unit's totals, null if no row had a value. `value` is null where it is missing.

    Among rows at one instant, `first` takes the smallest value and `last` the largest.
    """
    if aggregate == "mean":
        # A shared scan also works this out on other experiments' units, whose totals may be 0.
        return f"({reserve('sum', value, 'sum')} / nullif({count_of(value, reserve)}, 0D))"
    if aggregate in ("first", "last"):
        return f"get({reserve(aggregate, value, aggregate)}, 1)"
    if aggregate == "active_days":
        value = f"IF({value} != 0, CAST(unix_date(day) AS DOUBLE), NULL)"
    if aggregate in ("distinct", "active_days"):
        values = reserve(aggregate, value, "set")
        return f"IF({values} IS NOT NULL AND size({values}) > 0, double(size({values})), NULL)"
    return reserve(aggregate, value, "bag" if aggregate == "events" else aggregate)


def count_of(value: str, reserve: Reserve) -> str:
    return reserve("count", f"IF({value} {_ONE_IF_PRESENT}", "sum")


def is_count(total: Accumulator) -> bool:
    """Whether `count_of` made it. Such a total is null, never 0, for a unit with no value."""
    return total.value.endswith(_ONE_IF_PRESENT)
