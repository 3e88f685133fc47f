"""Tells a table's days that are empty by nature from those that a load has left out."""

import math
from collections.abc import Callable
from datetime import date, timedelta
from itertools import accumulate, groupby, pairwise
from statistics import fmean
from typing import NamedTuple

from unify_spark.checks.findings import ALARM
from unify_spark.moments.experiment import RowsByDay

_RECENT_DAYS = 56
_SATURDAY = 5
_NEVER_EMPTY_BY_CHANCE = 20
_HABITUAL_GAPS, _HABITUAL_SHARE = 2, 0.2
_STRAY_SHARE = 0.01


class Gap(NamedTuple):
    """Days with no rows: those after one day, up to another."""

    after: date
    until: date

    @property
    def days(self) -> int:
        return (self.until - self.after).days


def is_unlikely(rows: RowsByDay, gap: Gap) -> bool:
    """Whether a table that goes on as it did would leave so many days empty.

    Each empty day is judged by the days like it around the gap, so that a table is free to be
    sparse, to come in bursts, or to rest on some days of the week.
    """
    return _chance(rows, gap, is_lenient=True) < ALARM


def may_fill(rows: RowsByDay, gap: Gap) -> bool:
    """Whether to wait for its rows. That costs less than an alarm, so it takes less: neither a
    first weekend nor other gaps explain this one."""
    return _chance(rows, gap, is_lenient=False) < ALARM


def holes(
    rows: RowsByDay, since: date | None, is_hole: Callable[[RowsByDay, Gap], bool]
) -> list[Gap]:
    """Such gaps after which rows came. With `since`, they were due from that day on."""
    days = sorted({*rows, since - timedelta(1)} if rows and since else rows)
    gaps = [Gap(day, later - timedelta(1)) for day, later in pairwise(days)]
    return [gap for gap in gaps[-_RECENT_DAYS:] if gap.days and is_hole(rows, gap)]


def launch_day(exposures: RowsByDay) -> date | None:
    """The day from which every fact should have rows. A few earlier exposures do not count."""
    days, few = sorted(exposures), _STRAY_SHARE * sum(exposures.values())
    so_far = accumulate(exposures[day] for day in days)
    return next((day for day, count in zip(days, so_far, strict=True) if count > few), None)


def _chance(rows: RowsByDay, gap: Gap, is_lenient: bool) -> float:
    around = [gap.after - timedelta(i) for i in range(_RECENT_DAYS, -1, -1)]
    around += [gap.until + timedelta(i + 1) for i in range(_RECENT_DAYS)]
    first, last = min(rows), max(rows)
    history = [(day.weekday(), rows.get(day, 0)) for day in around if first <= day <= last]
    chances = [_chance_of_none(history, weekday, is_lenient) for weekday in range(7)]
    empty = (gap.after + timedelta(i + 1) for i in range(min(gap.days, _RECENT_DAYS)))
    return math.prod(chances[day.weekday()] for day in empty)


def _chance_of_none(history: list[tuple[int, int]], weekday: int, is_lenient: bool) -> float:
    """`history` has each day's place in the week and its count of rows, in order."""
    is_weekend = weekday >= _SATURDAY
    own = [count for each, count in history if each == weekday]
    may_rest = not any(own) if own else is_weekend and is_lenient
    days = [day for day in history if (day[0] >= _SATURDAY) == is_weekend] or history
    busy = sorted(count for _, count in days if count)
    if may_rest or not busy:
        return 1
    slow = busy[len(busy) // 4]  # Bursts raise the mean, and say nothing of a slow day.
    alike = [count for _, count in days]
    if slow >= _NEVER_EMPTY_BY_CHANCE:
        working = {each for each, count in history if count}
        counts = [count for each, count in history if each in working]
        # A few other gaps are faults too, and must not hide this one.
        alike = counts if _is_often_empty(counts) else busy
    rate = min(slow, fmean(alike), fmean(own or alike))
    # A rate from a few rows may be too high, which this form allows for.
    by_rate: float = (1 + 1 / len(alike)) ** -(rate * len(alike))
    return max(by_rate, alike.count(0) / len(alike)) if is_lenient else by_rate


def _is_often_empty(counts: list[int]) -> bool:
    gaps = sum(not has_rows for has_rows, _ in groupby(counts, bool))
    return gaps >= _HABITUAL_GAPS and counts.count(0) >= _HABITUAL_SHARE * len(counts)
