"""Brings many experiments' state up to a day, and publishes their scorecards together."""

from collections.abc import Sequence
from dataclasses import replace

from pyspark.sql import SparkSession

from unify_spark.errors import SpecError
from unify_spark.pipelines.nightly.by_day import advance_days
from unify_spark.pipelines.nightly.by_unit import advance_units
from unify_spark.pipelines.nightly.outcomes import NightlyRun
from unify_spark.pipelines.nightly.schedule import Request
from unify_spark.spec import Spec
from unify_spark.store.results import Results
from unify_spark.tables.catalog import Catalog


def run_nightly(
    spark: SparkSession, specs: Sequence[Spec], request: Request, where: str
) -> NightlyRun:
    """At most six commits: each kind of state, and the four tables of results."""
    results = Results(spark, where)
    results.check_writable()
    run = NightlyRun(Catalog(spark), where, request)
    with_units, independent = [], []
    for spec in specs:
        with run.isolated(spec):
            if spec.summaries:  # Totals have no past, so a backfill leaves earlier days alone.
                replace(run, request=Request(request.as_of)).publish_full_run(spec)
                continue
            if not spec.source.time:
                raise SpecError("source: time is needed to tell which day a row belongs to")
            if spec.unit and not any(metric.reward_model for metric in spec.metrics):
                with_units.append(spec)
            elif spec.is_mergeable:
                independent.append(spec)
            else:
                run.publish_full_run(spec)
    if with_units:
        advance_units(run, with_units)
    if independent:
        advance_days(run, independent)
    order = [spec.name for spec in specs]
    run.publications.sort(key=lambda publication: order.index(publication.experiment))
    results.publish(run.publications)
    return run
