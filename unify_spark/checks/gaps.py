"""Tells a table's days that are empty by nature from those that a load has left out."""

import math
from collections.abc import Callable, Iterable
from datetime import date, timedelta
from itertools import accumulate, groupby, pairwise
from statistics import fmean, median
from typing import NamedTuple

from unify_spark.checks.findings import ALARM
from unify_spark.moments.days import NEVER_EMPTY_BY_CHANCE, STRAY_SHARE, RowsByDay, busy_days

LONGEST_WAIT = timedelta(weeks=4)  # For days that a load has left out.
_RECENT_DAYS = 56
_SATURDAY = 5
_HABITUAL_GAPS, _HABITUAL_SHARE = 2, 0.2
_STEPS_OF_A_HABIT, _DAYS_OF_A_LIFE, _MOST_CHANGE = 4, 8, 4
_MOST_DAYS = 2 / 3


class Gap(NamedTuple):
    """Days with no rows: those after one day, up to another."""

    after: date
    until: date

    @property
    def days(self) -> int:
        return (self.until - self.after).days

    @property
    def weekdays(self) -> list[int]:
        days = range(min(self.days, _RECENT_DAYS))
        return [(self.after + timedelta(i + 1)).weekday() for i in days]

    def holds(self, day: date) -> bool:
        return self.after < day <= self.until


def is_unlikely(rows: RowsByDay, gap: Gap) -> bool:
    """Whether a table that goes on as it did would leave so many days empty.

    Each empty day is judged by the days like it around the gap, so that a table is free to be
    sparse, to come in bursts, or to rest on some days of the week.
    """
    return _chance(rows, gap, is_lenient=True) < ALARM


def is_same_life(before: RowsByDay, rows: RowsByDay) -> bool:
    """Whether the two weeks before the test show the table's usual pattern, and not a trial."""
    if len(before) < _DAYS_OF_A_LIFE:
        return False
    low, high = sorted(median(each.values()) for each in (before, rows))
    return high <= _MOST_CHANGE * low


def is_rest(loads: Iterable[RowsByDay], gap: Gap) -> bool:
    """Whether none of these tables has been busy on such days of the week."""
    return {day.weekday() for rows in loads for day in busy_days(rows)}.isdisjoint(gap.weekdays)


def may_fill(rows: RowsByDay, gap: Gap) -> bool:
    """Whether a night should keep reading these days in case their rows arrive. Waiting is cheap,
    so it needs less evidence than an alarm: a first weekend or other gaps are no excuse."""
    return _chance(rows, gap, is_lenient=False) < ALARM


def holes(
    rows: RowsByDay, since: date | None, is_hole: Callable[[RowsByDay, Gap], bool]
) -> list[Gap]:
    """Such gaps after which rows came. With `since`, they were due from that day on."""
    days = sorted({*rows, since - timedelta(1)} if rows and since else rows)
    gaps = [Gap(day, later - timedelta(1)) for day, later in pairwise(days)]
    return [gap for gap in gaps[-_RECENT_DAYS:] if gap.days and is_hole(rows, gap)]


def was_steady(rows: RowsByDay, gap: Gap, since: date | None) -> bool:
    """Whether rows had come on most days, and were not dying away. A kind of event that comes in
    campaigns, or that follows enrolment, may stop by nature."""
    first = since or min(rows)
    before = [rows.get(first + timedelta(i), 0) for i in range((gap.after - first).days + 1)]
    if not before:
        return True
    return fmean(map(bool, before)) >= _MOST_DAYS and 2 * max(before[-3:]) >= fmean(before)


def awaited(rows: RowsByDay, since: date | None, until: date, is_filtered: bool) -> list[Gap]:
    """The gaps in a table's days that may yet fill."""
    if not rows:
        return [Gap(since - timedelta(1), until)] if since else []
    last = Gap(max(rows), until)
    gaps = holes(rows, since, may_fill) + [last] * may_fill(rows, last)
    return [gap for gap in gaps if not is_filtered or was_steady(rows, gap, since)]


def launch_day(exposures: RowsByDay) -> date | None:
    """The day from which every fact should have rows. A few earlier exposures do not count."""
    days, few = sorted(exposures), STRAY_SHARE * sum(exposures.values())
    so_far = accumulate(exposures[day] for day in days)
    return next((day for day, count in zip(days, so_far, strict=True) if count > few), None)


def _chance(rows: RowsByDay, gap: Gap, is_lenient: bool) -> float:
    around = [gap.after - timedelta(i) for i in range(_RECENT_DAYS, -1, -1)]
    around += [gap.until + timedelta(i + 1) for i in range(_RECENT_DAYS)]
    first, last = min(rows), max(rows)
    history = [(day.weekday(), rows.get(day, 0)) for day in around if first <= day <= last]
    empty = gap.weekdays
    paces = {weekday: _pace(history, weekday, is_lenient) for weekday in set(empty)}
    busy = filter(None, map(paces.get, empty))
    lull = _chance_of_a_lull([count for _, count in history if count]) if is_lenient else 0
    return math.prod(max(pace.chance_of_none(earlier), lull) for earlier, pace in enumerate(busy))


class _Pace(NamedTuple):
    """Rows a day, the days that this was judged from, and the share of them that were empty."""

    rate: float
    days: int
    empty_share: float

    def chance_of_none(self, earlier: int) -> float:
        """A rate from a few rows may be too high, and each `earlier` empty day suggests so."""
        by_rate = math.pow(1 + 1 / (self.days + earlier), -self.rate * self.days)
        return max(by_rate, self.empty_share)


def _pace(history: list[tuple[int, int]], weekday: int, is_lenient: bool) -> _Pace | None:
    """None for a day of rest. `history` has each day's weekday and count of rows, in order."""
    is_weekend = weekday >= _SATURDAY
    own = [count for each, count in history if each == weekday]
    # The other times that such a day must have been empty, for the table to rest on it.
    proof = (not is_weekend) + (not is_lenient)
    may_rest = not any(own) and len(own) >= proof
    days = [day for day in history if (day[0] >= _SATURDAY) == is_weekend] or history
    busy = sorted(count for _, count in days if count)
    if may_rest or not busy:
        return None
    slow = busy[len(busy) // 4]  # Bursts raise the mean, and say nothing of a slow day.
    alike = [count for _, count in days]
    if slow >= NEVER_EMPTY_BY_CHANCE:
        sample = history if is_weekend else days  # Weekends alone are too few to show a habit.
        working = {each for each, count in sample if count >= NEVER_EMPTY_BY_CHANCE}
        counts = [count for each, count in sample if each in working]
        # A few other gaps are faults too, and must not hide this one.
        alike = counts if _is_often_empty(counts) else busy
    rate = min(slow, fmean(alike), fmean(own if any(own) else alike))
    return _Pace(rate, len(alike), alike.count(0) / len(alike) if is_lenient else 0)


def _chance_of_a_lull(counts: list[int]) -> float:
    """Of a day with no rows, in a table whose days mostly differ by a factor of e or more.

    Such days are taken to be gamma distributed. Their shape is then about one over the usual
    difference of logarithms, and the chance of a count is about that power of it.
    """
    steps = [math.log(later / count) for count, later in pairwise(counts)]
    # Days in no order turn two times in three, and a ramp never.
    turns = sum(step * following < 0 for step, following in pairwise(steps))
    if len(steps) < _STEPS_OF_A_HABIT or 3 * turns < len(steps) - 1:
        return 0
    usual = median(map(abs, steps))
    return math.pow(median(counts), -1 / usual) / 2 if usual >= 1 else 0


def _is_often_empty(counts: list[int]) -> bool:
    gaps = sum(not has_rows for has_rows, _ in groupby(counts, bool))
    return gaps >= _HABITUAL_GAPS and counts.count(0) >= _HABITUAL_SHARE * len(counts)
