"""How a unit's rows or events combine into one value."""

from collections.abc import Callable

from unify_spark.spec.aggregates import AGGREGATES, Total

# Registers a total with the SQL for what a row adds to it, and gives the total's column.
Reserve = Callable[[Total, str], str]

# Two ways to roll up that no spec can name: every value, and the value on a unit's first row.
_INTERNAL = {"events": Total("events", "bag"), "initial": Total("initial", "initial")}


def combined(rollup: str, value: str, reserve: Reserve) -> str:
    """SQL over a unit's totals, null if no row had a value. `value` is null where it is missing."""
    if rollup in _INTERNAL:
        return total_of(_INTERNAL[rollup], value, reserve)
    aggregate = AGGREGATES[rollup]
    columns = {total.name: total_of(total, value, reserve) for total in aggregate.totals}
    return aggregate.value.format(**columns)


def total_of(total: Total, value: str, reserve: Reserve) -> str:
    return reserve(total, total.of_row.format(value=value))
