"""What the experiments of one nightly run share, and what becomes of each."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import partial

from unify_spark.errors import (
    DataError,
    NothingToCompareError,
    SpecError,
    StoreError,
    UnifySparkError,
    culprit,
)
from unify_spark.moments.experiment import SOURCE, ExperimentMoments
from unify_spark.pipelines.full_run import full_run_moments, reading, stamped
from unify_spark.pipelines.nightly.history import counted_by, lost_history
from unify_spark.pipelines.nightly.schedule import Request
from unify_spark.rows.reading import all_days
from unify_spark.rows.units.survey import TableDays
from unify_spark.scorecard.scoring import score
from unify_spark.spec import Spec
from unify_spark.store.manifest import Manifest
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

    def together(
        self, specs: Sequence[Spec], work: Callable[[Sequence[Spec]], None], day: date | None = None
    ) -> None:
        """Do the work for all at once. If it fails, the experiments at fault fail alone: one that
        the error names is set aside, and otherwise each half is tried by itself.

        A backfill may start before an experiment did, so an earlier `day` may have no rows.
        """
        if not specs:
            return
        try:
            with reading(self.catalog):
                work(specs)
        except StoreError:
            raise
        except Exception as error:
            _log.debug("A step of the night failed", exc_info=True)
            blamed = (
                specs[0]
                if len(specs) == 1
                else next((s for s in specs if s.name == culprit(error)), None)
            )
            if blamed is None:
                self.together(specs[: len(specs) // 2], work, day)
                self.together(specs[len(specs) // 2 :], work, day)
                return
            if not (isinstance(error, NothingToCompareError) and day and day < self.request.as_of):
                self.failures.setdefault(blamed.name, _described(error, blamed))
            self.together([spec for spec in specs if spec is not blamed], work, day)

    def publish(
        self,
        spec: Spec,
        day: date,
        moments: ExperimentMoments | None,
        days: TableDays | None = None,
    ) -> None:
        self.publish_stamped(spec, day, lambda: stamped(moments, spec, self.catalog, day, days))

    def publish_full_run(
        self, spec: Spec, days: Sequence[date] = (), manifest: Manifest | None = None
    ) -> None:
        """With a `manifest`, it fails if the tables have lost rows since."""

        def measured(day: date) -> ExperimentMoments:
            moments = full_run_moments(spec, self.catalog, day)
            if manifest and moments.loads.get(SOURCE):
                loads = counted_by(moments).loads
                loss = lost_history(spec, manifest, loads, all_days(spec, day), self.catalog)
                if loss:
                    raise DataError(
                        f"{loss}, so the stored results of {day} are kept; restore the rows, or "
                        "use --rebuild to start again from what is left"
                    )
            return moments

        for day in days or self.request.dates:
            self.publish_stamped(spec, day, partial(measured, day))

    def publish_stamped(self, spec: Spec, day: date, make: Callable[[], ExperimentMoments]) -> None:
        def work(_: Sequence[Spec]) -> None:
            _log.info("Scoring %s as of %s", spec.name, day)
            moments = make()
            self.publications.append(Publication(spec.name, moments, score(moments, spec)))

        self.together([spec], work, day)


def _described(error: Exception, spec: Spec) -> str:
    if isinstance(error, SpecError):
        return f"{spec.origin}: {error}"
    return str(error) if isinstance(error, UnifySparkError) else repr(error)
