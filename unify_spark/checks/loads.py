"""Checks that every table's rows have kept arriving, and that stored state is whole."""

from collections.abc import Iterator, Mapping
from datetime import date, timedelta

from unify_spark.checks.findings import Finding, Scope
from unify_spark.checks.gaps import Gap, awaited, busy_days, holes, is_unlikely, launch_day
from unify_spark.errors import counted
from unify_spark.estimators import ADJUSTED
from unify_spark.estimators.pairing import Pairing
from unify_spark.moments import features
from unify_spark.moments.experiment import SOURCE, ExperimentMoments, RowsByDay


def stalled_loads(pairing: Pairing) -> Iterator[Finding]:
    """A filter's rows get a finding of their own only where their table's does not cover it."""
    loads, spec = pairing.moments.loads, pairing.spec
    if not loads.get(SOURCE):
        return
    found = {name: _stall(pairing, name) for name in sorted(loads) if loads[name]}
    tables = {name: table for table in loads for name in spec.filters_of(table) if name != table}
    for name, finding in found.items():
        whole = found.get(tables.get(name, ""))
        if finding and not (whole and whole.status in ("fail", finding.status)):
            yield finding


def _stall(pairing: Pairing, name: str) -> Finding | None:
    moments, spec = pairing.moments, pairing.spec
    rows, last = moments.loads[name], max(moments.loads[name])
    unfinished = timedelta(moments.notes.get(features.UNFINISHED_DAYS, 0))
    last_day = moments.as_of and spec.last_day(moments.as_of - unfinished)
    users = [metric for metric in spec.metrics if name in spec.loads_of(metric)]
    scope = Scope([metric.name for metric in users])
    active = set(moments.loads[SOURCE])
    if last_day:  # Without one, the tables may be exports that were cut on different days.
        active.update(*map(busy_days, moments.loads.values()))
    outlived = Gap(last, min(max(active), last_day or date.max))
    if name != SOURCE and is_unlikely(rows, outlived):
        others = "exposures" if max(moments.loads[SOURCE]) >= outlived.until else "other events"
        message = (
            f"it has no rows after {last}, though {others} go on to {outlived.until}; its load "
            "seems to have stalled, which makes every effect too small"
        )
        remedy = "mend the load and the missing days count by themselves, or use an earlier --as-of"
        return Finding("stalled_load", name, "fail", outlived.days, message, remedy, scope)
    if last_day and is_unlikely(rows, gap := Gap(last, last_day)):
        message = f"it has no rows after {last}, so the result stands for that day"
        remedy = "if the experiment is over, set end"
        if any(metric.complete_windows for metric in users):
            message += ", except that windows which it cuts short count as complete"
            remedy += f"; or give --as-of {last}"
        return Finding("stalled_load", name, "warn", gap.days, message, remedy)
    since = first_due(moments.loads, moments.notes)
    for gap in reversed(holes(rows, since, is_unlikely)) if name != SOURCE else ():
        # If all tables lack these days while units still enter, the product was down.
        is_closed = last_day and gap.after >= max(moments.loads[SOURCE])
        if is_closed or any(map(gap.holds, active)):
            message = f"it has no rows on the {counted(gap.days, 'day')} after {gap.after}"
            remedy = "load those days, and a night within four weeks takes them in"
            return Finding("stalled_load", name, "warn", gap.days, message, remedy, scope)
    return None


def first_due(loads: Mapping[str, RowsByDay], notes: Mapping[str, int]) -> date | None:
    """The day from which every fact should have rows, if their counts reach back so far."""
    return None if notes.get(features.CONVERTED) else launch_day(loads.get(SOURCE, {}))


def awaits_facts(moments: ExperimentMoments, end: date) -> bool:
    """Whether a fact seems to lack days, which may yet be loaded."""
    since = first_due(moments.loads, moments.notes)
    return any(
        not rows or awaited(rows, since, end)
        for name, rows in moments.loads.items()
        if name != SOURCE
    )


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
