"""Brings many experiments' state up to a day, and publishes their scorecards together."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date, timedelta
from functools import partial

from pyspark.sql import SparkSession

from unify_spark.checks.gaps import LONGEST_WAIT
from unify_spark.checks.loads import awaits_facts
from unify_spark.moments import features
from unify_spark.moments.experiment import ExperimentMoments
from unify_spark.pipelines.nightly.by_day import advance_days
from unify_spark.pipelines.nightly.by_unit import advance_units
from unify_spark.pipelines.nightly.history import counted_by
from unify_spark.pipelines.nightly.outcomes import NightlyRun
from unify_spark.pipelines.nightly.schedule import Request
from unify_spark.spec import Spec, fingerprint
from unify_spark.spec.days import last_day_begun
from unify_spark.store.results import Results
from unify_spark.tables.catalog import Catalog

_log = logging.getLogger(__name__)


def run_nightly(
    spark: SparkSession, specs: Sequence[Spec], request: Request, where: str
) -> NightlyRun:
    """One commit for each kind of state, and one for each table of results."""
    results = Results(spark, where)
    results.check_writable()
    if request.as_of > last_day_begun():
        _log.warning("%s is in the future, so reports will not open on it", request.as_of)
    if not (request.since or request.rebuild):
        over = [spec for spec in specs if _is_over(spec, request.as_of - timedelta(1))]
        return _night(results, specs, request, _final_results(results, over, request.as_of))
    run = _night(results, specs, request, {})
    # Later nights repeat a finished experiment's last result, so a correction must reach it.
    ended = [spec for spec in specs if spec.end and spec.name not in run.failures]
    finals = _final_results(results, ended, date.max)
    for day in sorted({each.as_of or date.min for each in finals.values()}):
        if day > request.as_of:
            stale = [s for s in ended if s.name in finals and finals[s.name].as_of == day]
            correction = Request(day, follows_rebuild=request.rebuild)
            run.failures.update(_night(results, stale, correction, {}).failures)
    return run


def _final_results(
    results: Results, specs: Sequence[Spec], until: date
) -> dict[str, ExperimentMoments]:
    latest = results.latest_moments([spec.name for spec in specs], until) if specs else {}
    return {
        s.name: latest[s.name] for s in specs if s.name in latest and _is_final(s, latest[s.name])
    }


def _night(
    results: Results,
    specs: Sequence[Spec],
    request: Request,
    finals: Mapping[str, ExperimentMoments],
) -> NightlyRun:
    run = NightlyRun(Catalog(results.spark, stores_labels=True), results.where, request)
    with_units, independent, stateless = [], [], []
    for spec in specs:
        if spec.first_day and request.as_of < spec.first_day:
            _log.warning("%s is skipped: it starts on %s", spec.name, spec.first_day)
        elif spec.name in finals:
            run.publish_stamped(
                spec, request.as_of, partial(replace, finals[spec.name], as_of=request.as_of)
            )
        elif spec.design.summaries:  # Totals have no past, so a backfill leaves earlier days alone.
            run.publish_full_run(spec, [request.as_of])
        elif not spec.source.time:
            cause = "source: time is needed to tell which day a row belongs to"
            run.failures[spec.name] = f"{spec.origin}: {cause}"
        elif spec.unit and not any(metric.reward_model for metric in spec.metrics):
            with_units.append(spec)
        elif spec.is_mergeable:
            independent.append(spec)
        else:
            stateless.append(spec)
    if with_units:
        advance_units(run, with_units)
    if independent:
        advance_days(run, independent)
    if stateless:
        _run_in_full(run, results, stateless)
    order = {spec.name: position for position, spec in enumerate(specs)}
    run.publications.sort(key=lambda each: (order[each.experiment], each.moments.as_of))
    results.publish(run.publications)
    return run


def _run_in_full(run: NightlyRun, results: Results, specs: Sequence[Spec]) -> None:
    """These keep no state, so their last results say which rows their tables must still have."""
    names, request = [spec.name for spec in specs], run.request
    is_afresh = request.rebuild or request.follows_rebuild
    last = {} if is_afresh else results.latest_moments(names, request.as_of)
    for spec in specs:
        counted = counted_by(last[spec.name]) if spec.name in last else None
        run.publish_full_run(spec, manifest=counted)


def _is_over(spec: Spec, night: date | None) -> bool:
    """Whether that night's look-back was the last to reach a day of the experiment."""
    return bool(spec.end and night and night >= spec.end + timedelta(spec.lookback_days))


def _is_final(spec: Spec, moments: ExperimentMoments) -> bool:
    if moments.fingerprint != fingerprint(spec) or features.UNFINISHED_DAYS in moments.notes:
        return False
    if not (spec.end and moments.as_of and _is_over(spec, moments.as_of)):
        return False
    return moments.as_of > spec.end + LONGEST_WAIT or not awaits_facts(moments, spec, spec.end)
