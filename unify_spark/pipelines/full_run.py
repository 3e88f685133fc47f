"""A full run: an experiment's moments from all its rows, with no stored state."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import date

from unify_spark.errors import NothingToCompareError
from unify_spark.moments.experiment import ExperimentMoments
from unify_spark.rows.facts import fact_table_of
from unify_spark.rows.plan import Rows
from unify_spark.rows.reading import read_rows, refuse_empty_fact
from unify_spark.rows.summaries import read_summaries
from unify_spark.scan import measure
from unify_spark.spec import Spec, fingerprint
from unify_spark.spec.values import located
from unify_spark.tables.catalog import Catalog
from unify_spark.tables.clock import Days

_log = logging.getLogger(__name__)


@contextmanager
def working_on(spec: Spec, catalog: Catalog) -> Iterator[None]:
    """Errors name the spec's file, and Spark's own are cut down to their cause."""
    with located(spec.origin), catalog.guards.explained():
        try:
            yield
        finally:
            catalog.guards.changes.forget()


def checked_rows(spec: Spec, catalog: Catalog, as_of: date | None) -> Rows:
    rows = read_rows(spec, catalog, as_of)
    for fact in {fact_table_of(spec, metric) for metric in spec.metrics if metric.fact}:
        refuse_empty_fact(fact, catalog, Days(last=as_of))
    if any(m.quantile or m.features or (m.cap and m.cap.is_percent) for m in spec.metrics):
        catalog.guards.changes.watch(rows.frame)
    return rows


def full_run_moments(spec: Spec, catalog: Catalog, as_of: date | None) -> ExperimentMoments:
    _log.info("Scanning %s", spec.name)
    if spec.summaries:
        return stamped(read_summaries(spec, spec.summaries, catalog), spec, catalog, as_of)
    rows = checked_rows(spec, catalog, as_of)
    return stamped(measure(rows, spec.metrics, spec.seed), spec, catalog, as_of)


class NoRowsError(NothingToCompareError):
    def __init__(self, spec: Spec, days: Days) -> None:
        passing = " that pass its filter" if spec.source.filter else ""
        source = spec.source.location or "the source"
        super().__init__(f"{source} has no rows{passing}{days.described()}")


def stamped(
    moments: ExperimentMoments | None, spec: Spec, catalog: Catalog, as_of: date | None
) -> ExperimentMoments:
    if moments is None:
        raise NoRowsError(spec, Days(last=as_of))
    versions = catalog.versions(spec.tables())
    return replace(moments, fingerprint=fingerprint(spec), as_of=as_of, source_versions=versions)
