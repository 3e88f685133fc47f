"""Brings many experiments' state up to a day, and publishes their scorecards together."""

from collections.abc import Sequence

from pyspark.sql import SparkSession

from unify_spark.errors import SpecError
from unify_spark.pipelines.nightly.by_day import advance_days
from unify_spark.pipelines.nightly.by_unit import advance_units
from unify_spark.pipelines.nightly.outcomes import Night
from unify_spark.pipelines.nightly.schedule import Request
from unify_spark.spec import Spec
from unify_spark.store.results import Results
from unify_spark.tables.catalog import Catalog


def run_night(spark: SparkSession, specs: Sequence[Spec], request: Request, where: str) -> Night:
    """At most five commits: each kind of state, and the three tables of results."""
    results = Results(spark, where)
    results.check_writable()
    night = Night(Catalog(spark), where, request)
    with_units, independent = [], []
    for spec in specs:
        with night.isolated(spec):
            if not spec.source.time:
                raise SpecError("source: time is needed to tell which day a row belongs to")
            if spec.unit and not any(metric.reward_model for metric in spec.metrics):
                with_units.append(spec)
            elif spec.is_mergeable:
                independent.append(spec)
            else:
                night.publish_from_scratch(spec)
    if with_units:
        advance_units(night, with_units)
    if independent:
        advance_days(night, independent)
    order = [spec.name for spec in specs]
    night.publications.sort(key=lambda publication: order.index(publication.experiment))
    results.publish(night.publications)
    return night
