"""Checks that every table's rows have kept arriving, and that stored state is whole."""

import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta
from itertools import accumulate, pairwise
from statistics import fmean
from typing import NamedTuple

from unify_spark.checks.findings import ALARM, Finding, Scope
from unify_spark.errors import counted
from unify_spark.estimators import ADJUSTED
from unify_spark.estimators.pairing import Pairing
from unify_spark.moments import features
from unify_spark.moments.experiment import SOURCE, ExperimentMoments, RowsByDay

_RECENT_DAYS = 56
_SATURDAY = 5
_NEVER_EMPTY_BY_CHANCE = 20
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
    around = [gap.after - timedelta(i) for i in range(_RECENT_DAYS + 1)]
    around += [gap.until + timedelta(i + 1) for i in range(_RECENT_DAYS)]
    first, last = min(rows), max(rows)
    history: dict[int, list[int]] = {}
    for day in around:
        if first <= day <= last:
            history.setdefault(day.weekday(), []).append(rows.get(day, 0))
    chances = [_chance_of_none(history, weekday) for weekday in range(7)]
    empty = (gap.after + timedelta(i + 1) for i in range(min(gap.days, _RECENT_DAYS)))
    return math.prod(chances[day.weekday()] for day in empty) < ALARM


def _chance_of_none(history: Mapping[int, Sequence[int]], weekday: int) -> float:
    """`history` has the counts of rows by day of the week."""
    is_weekend = weekday >= _SATURDAY
    may_rest = not any(history[weekday]) if weekday in history else is_weekend
    if may_rest:
        return 1
    weekdays = [each for each in history if (each >= _SATURDAY) == is_weekend] or list(history)
    busy = sorted(count for each in weekdays for count in history[each] if count)
    if not busy:
        return 1
    slow = busy[len(busy) // 4]  # Bursts raise the mean, and say nothing of a slow day.
    if slow >= _NEVER_EMPTY_BY_CHANCE:
        weekdays = [each for each in weekdays if any(history[each])]  # It rests on the others.
    alike = [count for each in weekdays for count in history[each]]
    rate = min(slow, fmean(alike), fmean(history.get(weekday, alike)))
    # A rate from a few rows may be too high, which the first term allows for.
    return max((1 + 1 / len(alike)) ** -(rate * len(alike)), alike.count(0) / len(alike))


def holes(rows: RowsByDay, since: date | None = None) -> list[Gap]:
    """The unlikely gaps after which rows came. With `since`, they were due from that day on."""
    days = sorted({*rows, since - timedelta(1)} if rows and since else rows)
    gaps = [Gap(day, later - timedelta(1)) for day, later in pairwise(days)]
    return [gap for gap in gaps[-_RECENT_DAYS:] if gap.days and is_unlikely(rows, gap)]


def stalled_loads(pairing: Pairing) -> Iterator[Finding]:
    moments, spec = pairing.moments, pairing.spec
    exposures = moments.loads.get(SOURCE, {})
    unfinished = timedelta(moments.notes.get(features.UNFINISHED_DAYS, 0))
    last_day = moments.as_of and spec.last_day(moments.as_of - unfinished)
    since = first_due(moments.loads, moments.notes)
    for name, rows in sorted(moments.loads.items()):
        if not (rows and exposures):
            continue
        users = [m.name for m in spec.metrics if name in map(spec.load_of, spec.facts_of(m))]
        scope, last = None if name == SOURCE else Scope(users), max(rows)
        exposed = Gap(last, min(max(exposures), last_day or date.max))
        if is_unlikely(rows, exposed):
            message = (
                f"it has no rows after {last}, though exposures go on to {exposed.until}; its load "
                "seems to have stalled, which makes every effect too small"
            )
            remedy = (
                "mend the load and the missing days count by themselves, or use an earlier --as-of"
            )
            yield Finding("stalled_load", name, "fail", exposed.days, message, remedy, scope)
        elif last_day and is_unlikely(rows, gap := Gap(last, last_day)):
            message = f"it has no rows after {last}, so the result stands for that day"
            remedy = "if the experiment is over, set end"
            yield Finding("stalled_load", name, "warn", gap.days, message, remedy)
        elif scope and (missed := [g for g in holes(rows, since) if _is_exposed(g, exposures)]):
            gap = missed[-1]
            days = f"{counted(gap.days, 'day')} after {gap.after}"
            message = f"it has no rows on the {days}, though exposures do"
            remedy = "load those days, and a night within four weeks takes them in"
            yield Finding("stalled_load", name, "warn", gap.days, message, remedy, scope)


def first_due(loads: Mapping[str, RowsByDay], notes: Mapping[str, int]) -> date | None:
    """The day from which every fact should have rows, if their counts reach back so far. A few
    exposures before the launch do not count."""
    exposures = {} if notes.get(features.CONVERTED) else loads.get(SOURCE, {})
    days, few = sorted(exposures), _STRAY_SHARE * sum(exposures.values())
    so_far = accumulate(exposures[day] for day in days)
    return next((day for day, count in zip(days, so_far, strict=True) if count > few), None)


def awaits_facts(moments: ExperimentMoments, end: date) -> bool:
    """Whether a fact seems to lack days, which may yet be loaded."""
    since = first_due(moments.loads, moments.notes)
    return any(
        not rows or is_unlikely(rows, Gap(max(rows), end)) or holes(rows, since)
        for name, rows in moments.loads.items()
        if name != SOURCE
    )


def _is_exposed(gap: Gap, exposures: RowsByDay) -> bool:
    return any(gap.after < day <= gap.until for day in exposures)


def unfinished_day(pairing: Pairing) -> Iterator[Finding]:
    if days := pairing.moments.notes.get(features.UNFINISHED_DAYS):
        message = f"{pairing.moments.as_of} is not over, so this result is provisional"
        remedy = "give the last whole day as --as-of, or give nightly --lag-days 1"
        yield Finding("unfinished_day", None, "warn", days, message, remedy)


def state_upgrade(pairing: Pairing) -> Iterator[Finding]:
    """What state of format version 1 lacked, when its history was no longer there to mend it."""
    notes, spec = pairing.moments.notes, pairing.spec
    remedy = "restore the tables' history and use --rebuild"
    if notes.get(features.MEAN_COVARIATES):
        message = (
            "for units from before the upgrade, a covariate is the mean over their rows and not "
            "its value on the first, and the history to correct that has expired"
        )
        users = [m.name for m in spec.metrics if m.covariates or m.prediction or m.features]
        yield Finding(
            "state_upgrade", None, "warn", None, message, remedy, Scope(users, None, ADJUSTED)
        )
    if notes.get(features.MISREAD_DAYS):
        message = (
            "before the upgrade, a fact's midnights were taken for instants, so each unit's first "
            "day counted as before its exposure, and the history to correct that has expired"
        )
        users = [metric.name for metric in spec.metrics if metric.facts]
        yield Finding("state_upgrade", None, "fail", None, message, remedy, Scope(users))
