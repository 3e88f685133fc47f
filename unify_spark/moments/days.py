"""A table's rows on each day."""

from collections.abc import Mapping
from datetime import date

RowsByDay = Mapping[date, int]

NEVER_EMPTY_BY_CHANCE = 20  # rows a day
STRAY_SHARE = 0.01


def busy_days(rows: RowsByDay) -> set[date]:
    """Those with more rows than a few wrong clocks would give."""
    least = max(NEVER_EMPTY_BY_CHANCE, STRAY_SHARE * max(rows.values(), default=0))
    return {day for day, count in rows.items() if count >= least}
