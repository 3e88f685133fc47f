"""What the experiments of one nightly run share, and what becomes of each."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date

from unify_spark.errors import NothingToCompareError, StoreError, UnifySparkError
from unify_spark.moments.experiment import ExperimentMoments
from unify_spark.pipelines.full_run import full_run_moments, stamped, working_on
from unify_spark.pipelines.nightly.schedule import Request
from unify_spark.scorecard.scoring import score
from unify_spark.spec import Spec
from unify_spark.store.results import Publication
from unify_spark.tables.catalog import Catalog

_log = logging.getLogger(__name__)


@dataclass
class NightlyRun:
    catalog: Catalog
    where: str
    request: Request
    publications: list[Publication] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)

    @contextmanager
    def isolated(self, spec: Spec) -> Iterator[None]:
        """Whatever goes wrong with one experiment is recorded, and the others go on."""
        try:
            with working_on(spec, self.catalog):
                yield
        except StoreError:
            raise
        except Exception as error:
            _log.debug("%s failed", spec.name, exc_info=True)
            known = isinstance(error, UnifySparkError)
            self.failures.setdefault(spec.name, str(error) if known else repr(error))

    def publish(self, spec: Spec, moments_on: Callable[[date], ExperimentMoments | None]) -> None:
        """Queue each requested day. A backfill may start before the experiment did."""
        for day in self.request.dates:
            with self.isolated(spec):
                _log.info("Scoring %s as of %s", spec.name, day)
                try:
                    moments = stamped(moments_on(day), spec, self.catalog, day)
                    self.publications.append(Publication(spec.name, moments, score(moments, spec)))
                except NothingToCompareError:
                    if day == self.request.as_of:
                        raise

    def publish_full_run(self, spec: Spec) -> None:
        self.publish(spec, lambda day: full_run_moments(spec, self.catalog, day))
