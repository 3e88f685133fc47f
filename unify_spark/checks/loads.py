"""Checks that every table's rows have kept arriving, and that stored state is whole."""

from collections.abc import Iterator, Mapping
from datetime import date, timedelta

from unify_spark.checks.findings import Finding, Scope
from unify_spark.checks.gaps import Gap, holes, is_unlikely, launch_day, may_fill
from unify_spark.errors import counted
from unify_spark.estimators import ADJUSTED
from unify_spark.estimators.pairing import Pairing
from unify_spark.moments import features
from unify_spark.moments.experiment import SOURCE, ExperimentMoments, RowsByDay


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
        elif scope and (missed := _exposed(holes(rows, since, is_unlikely), exposures)):
            gap = missed[-1]
            days = f"{counted(gap.days, 'day')} after {gap.after}"
            message = f"it has no rows on the {days}, though exposures do"
            remedy = "load those days, and a night within four weeks takes them in"
            yield Finding("stalled_load", name, "warn", gap.days, message, remedy, scope)


def first_due(loads: Mapping[str, RowsByDay], notes: Mapping[str, int]) -> date | None:
    """The day from which every fact should have rows, if their counts reach back so far."""
    return None if notes.get(features.CONVERTED) else launch_day(loads.get(SOURCE, {}))


def awaits_facts(moments: ExperimentMoments, end: date) -> bool:
    """Whether a fact seems to lack days, which may yet be loaded."""
    since = first_due(moments.loads, moments.notes)
    return any(
        not rows or may_fill(rows, Gap(max(rows), end)) or holes(rows, since, may_fill)
        for name, rows in moments.loads.items()
        if name != SOURCE
    )


def _exposed(gaps: list[Gap], exposures: RowsByDay) -> list[Gap]:
    return [gap for gap in gaps if any(gap.after < day <= gap.until for day in exposures)]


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
