"""Checks that every table's rows have kept arriving, and that stored state is whole."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta
from statistics import median

from unify_spark.checks.findings import Finding, Scope
from unify_spark.checks.gaps import (
    LONGEST_WAIT,
    Gap,
    awaited,
    holes,
    is_rest,
    is_same_life,
    is_unlikely,
    launch_day,
    was_steady,
)
from unify_spark.checks.record import EVERY_ESTIMATOR, DataCheck
from unify_spark.checks.subjects import Experiment
from unify_spark.errors import counted
from unify_spark.estimators import ADJUSTED
from unify_spark.estimators.pairing import Pairing
from unify_spark.moments import features
from unify_spark.moments.days import RowsByDay, busy_days
from unify_spark.moments.experiment import SOURCE, ExperimentMoments
from unify_spark.spec import Metric, Spec

# Events that go on for this long after the last exposure do not merely follow enrolment.
_WELL_AFTER = timedelta(7)
_LONGEST_HOLIDAY = 4  # days, with a weekend
_TOO_LATE = f"rows that arrive over {LONGEST_WAIT.days} days late need a rerun with --since"


def stalled_load(experiment: Experiment) -> Iterator[Finding]:
    """A filter's rows get a finding of their own only where their table's does not cover it."""
    pairing = experiment.pairing
    loads, tables = pairing.moments.loads, pairing.spec.filtered_loads
    if not loads.get(SOURCE):
        return
    pasts = {
        name: before
        for name, before in pairing.moments.weeks_before.items()
        if loads.get(name) and is_same_life(before, loads[name])
    }
    found = {name: _stall(pairing, name, pasts) for name in sorted(loads) if loads[name]}
    for name, finding in found.items():
        whole = found.get(tables[name].table) if name in tables else None
        if finding and not (whole and whole.status in ("fail", finding.status)):
            yield finding._replace(subject=name)


def _stall(pairing: Pairing, name: str, pasts: Mapping[str, RowsByDay]) -> Finding | None:
    moments, spec = pairing.moments, pairing.spec
    rows, exposures = moments.loads[name], moments.loads[SOURCE]
    last, since = max(rows), first_due(moments.loads, moments.notes)
    unfinished = timedelta(moments.notes.get(features.UNFINISHED_DAYS, 0))
    last_day = moments.as_of and spec.last_day(moments.as_of - unfinished)
    metrics = [metric for metric in spec.metrics if name in spec.loads_of(metric)]
    scope, is_filtered = Scope([metric.name for metric in metrics]), name in spec.filtered_loads

    # No exposure precedes the test, so the facts' earlier weeks show which weekdays are idle.
    is_known = name == SOURCE and any(map(busy_days, pasts.values()))

    def is_lost(rows: RowsByDay, gap: Gap) -> bool:
        if is_known and is_rest([*pasts.values(), *moments.loads.values()], gap):
            return False
        history = {**pasts.get(name, {}), **rows}
        return is_unlikely(history, gap) and (not is_filtered or was_steady(rows, gap, since))

    # Without a last day, the tables may be exports that were cut on different days.
    active = set(exposures).union(*map(busy_days, _witnesses(pairing, metrics) if last_day else ()))
    is_ongoing = last >= max(exposures) + _WELL_AFTER and was_steady(rows, Gap(last, last), since)
    outlived = Gap(last, min(max(active if is_ongoing else exposures), last_day or date.max))
    if is_lost(rows, outlived) and _is_holiday(rows, outlived, moments.days_after.get(name, {})):
        message = (
            f"it has no rows on the {counted(outlived.days, 'day')} after {last}, and then resumes"
        )
        remedy = "unless those days were holidays, load their rows; the next run will count them"
        return Finding("warn", outlived.days, message, remedy, scope=scope)
    if is_lost(rows, outlived):
        message = (
            f"it has no rows after {last}, though {'other events' if is_ongoing else 'exposures'} "
            f"go on to {outlived.until}; its load seems to have stalled, which makes every effect "
            "too small"
        )
        remedy = "load the missing days and the next run will count them, or use an earlier --as-of"
        remedy += f"; {_TOO_LATE}" * is_filtered
        return Finding("fail", outlived.days, message, remedy, scope=scope)
    if last_day and is_lost(rows, gap := Gap(last, last_day)):
        message = f"it has no rows after {last}, so the result stands for that day"
        remedy = "if the experiment is over, set end"
        if name != SOURCE and max(active) > last:
            message = f"it has no rows after {last}, though other events go on"
            remedy = "if its load has stalled, mend that before you read its metrics"
            return Finding("warn", gap.days, message, remedy, scope=scope)
        if any(metric.complete_windows for metric in metrics):
            message += ", except that windows which it cuts short count as complete"
            remedy += f"; or give --as-of {last}"
        return Finding("warn", gap.days, message, remedy, marks_rows=False)
    # One kind of event, such as a renewal, may start late by nature.
    missed = holes(rows, None if is_filtered else since, is_lost) if name != SOURCE else []
    for gap in reversed(missed):
        # If all tables lack these days while units still enter, the product was down.
        if (last_day and gap.after >= max(exposures)) or any(map(gap.holds, active)):
            message = f"it has no rows on the {counted(gap.days, 'day')} after {gap.after}"
            remedy = f"load those days, and a night takes them in; {_TOO_LATE}"
            return Finding("warn", gap.days, message, remedy, scope=scope)
    return None


def _is_holiday(rows: RowsByDay, gap: Gap, later: RowsByDay) -> bool:
    """A few days, after which rows came at about their usual rate."""
    return gap.days <= _LONGEST_HOLIDAY and 2 * max(later.values(), default=0) >= median(
        rows.values()
    )


def _witnesses(pairing: Pairing, metrics: Sequence[Metric]) -> list[RowsByDay]:
    """The tables whose rows can show that these metrics' table has stopped. A secondary metric's
    may not withhold a goal or a guardrail."""
    spec, loads = pairing.spec, pairing.moments.loads
    if not (spec.names_a_role and any(metric.name in spec.deciding for metric in metrics)):
        return list(loads.values())
    names = {n for each in spec.metrics if each.name in spec.deciding for n in spec.loads_of(each)}
    return [rows for name, rows in loads.items() if name in {SOURCE, *names}]


def first_due(loads: Mapping[str, RowsByDay], notes: Mapping[str, int]) -> date | None:
    """The day from which every fact should have rows, if their counts reach back so far."""
    return None if notes.get(features.CONVERTED) else launch_day(loads.get(SOURCE, {}))


def awaits_facts(moments: ExperimentMoments, spec: Spec, end: date) -> bool:
    """Whether a fact seems to lack days, which may yet be loaded."""
    since = first_due(moments.loads, moments.notes)
    return any(
        not rows or awaited(rows, since, end, name in spec.filtered_loads)
        for name, rows in moments.loads.items()
        if name != SOURCE
    )


def unfinished_day(experiment: Experiment) -> Iterator[Finding]:
    moments = experiment.pairing.moments
    if days := moments.notes.get(features.UNFINISHED_DAYS):
        message = f"{moments.as_of} is not over, so this result is provisional"
        remedy = "give the last whole day as --as-of, or give nightly --lag-days 1"
        yield Finding("warn", days, message, remedy)


def state_upgrade(experiment: Experiment) -> Iterator[Finding]:
    """What state of format version 1 lacked, when its history was no longer there to mend it."""
    notes, spec = experiment.pairing.moments.notes, experiment.pairing.spec
    remedy = "restore the tables' history and use --rebuild"
    if notes.get(features.MEAN_COVARIATES):
        message = (
            "for units from before the upgrade, a covariate is the mean over their rows and not "
            "its value on the first, and the history to correct that has expired"
        )
        metrics = [m.name for m in spec.metrics if m.covariates or m.prediction or m.features]
        yield Finding("warn", None, message, remedy, scope=Scope(metrics, None, ADJUSTED))
    if notes.get(features.MISREAD_DAYS):
        message = (
            "before the upgrade, a fact's midnights were taken for instants, so each unit's first "
            "day counted as before its exposure, and the history to correct that has expired"
        )
        metrics = [metric.name for metric in spec.metrics if metric.facts]
        yield Finding("fail", None, message, remedy, scope=Scope(metrics))


CHECKS = (
    DataCheck(
        name="stalled_load",
        plain_words="A table has stopped receiving rows",
        withholds=EVERY_ESTIMATOR,
        of_experiment=stalled_load,
    ),
    DataCheck(
        name="unfinished_day",
        plain_words="The day is not over yet",
        of_experiment=unfinished_day,
    ),
    DataCheck(
        name="state_upgrade",
        plain_words="Stored state from an earlier release could not be fully corrected",
        withholds=EVERY_ESTIMATOR,
        of_experiment=state_upgrade,
    ),
)
