"""Whether an experiment's stored unit totals serve tonight, or it must start afresh."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date, timedelta

from unify_spark.moments import features
from unify_spark.moments.experiment import SOURCE
from unify_spark.pipelines.nightly import history
from unify_spark.pipelines.nightly.schedule import Request, Schedule, horizon
from unify_spark.rows.reading import all_days
from unify_spark.rows.source import Member
from unify_spark.rows.units.horizons import Horizon
from unify_spark.rows.units.loads import Load
from unify_spark.rows.units.plan import UnitPlan
from unify_spark.spec import Spec
from unify_spark.spec.fingerprint import digest, selection, source_selection, weighting
from unify_spark.store import format_1
from unify_spark.store.manifest import Manifest
from unify_spark.tables.catalog import Catalog
from unify_spark.tables.clock import Days


@dataclass(frozen=True)
class Start:
    """With no `horizons`, all history is read. `lacks` are the notes on what state of format
    version 1 would leave uncorrected, and `must_convert` says that no rebuild can mend it."""

    spec: Spec
    timing: Schedule
    manifest: Manifest | None
    horizons: Mapping[str, Horizon] = field(default_factory=dict)
    lacks: tuple[str, ...] = ()
    must_convert: bool = False

    @classmethod
    def assuming_it_fits(
        cls, spec: Spec, timing: Schedule, manifest: Manifest | None, request: Request
    ) -> "Start":
        """Before the plan is known, the state is taken to fit it."""
        start = cls(spec, timing, manifest)
        horizons = start.carrying().horizons
        known = max((each.known for each in horizons.values() if each.known), default=date.min)
        is_too_far = known > (spec.end or known) or (request.since and known >= timing.first)
        return start if is_too_far else start.carrying()

    def carrying(self) -> "Start":
        watermarks = self.manifest.watermarks if self.manifest else {}
        return replace(
            self,
            horizons={name: horizon(each, self.timing.first) for name, each in watermarks.items()},
        )

    @property
    def is_converted(self) -> bool:
        return bool(self.horizons and self.manifest and self.manifest.format_version == 1)

    @property
    def notes(self) -> Mapping[str, int]:
        inherited = self.manifest.notes if self.manifest else {}
        own = [*self.lacks, *[features.CONVERTED] * self.is_converted]
        return {**inherited, **dict.fromkeys(own, 1)} if self.horizons else {}

    @property
    def loads(self) -> Mapping[str, Load]:
        return self.manifest.loads if self.manifest and self.horizons else {}

    def days(self, as_of: date) -> Days:
        whole, known = all_days(self.spec, as_of), self.horizons.get(SOURCE, Horizon()).known
        return Days(max(known + timedelta(1), whole.first or known), whole.last) if known else whole

    def fitted(self, plan: UnitPlan, number: int) -> "Start":
        """A rebuild, if the plan needs a total that the state does not hold."""
        if not (self.horizons and self.manifest):
            return self
        member, totals = plan.experiments[number].member, plan.accumulators
        names, held = totals.names[number], set(self.manifest.positions)
        fits = self.manifest.key == state_key(member)
        if self.is_converted:
            layout = format_1.Layout.of(self.manifest, member)
            fits = layout is not None and format_1.is_for(self.manifest, self.spec)
            by_key = {name for name, total in names.items() if total.by_key}
            held = by_key | set(layout.positions if layout else ())
        return self if fits and set(names) <= held | totals.optional else replace(self, horizons={})

    def surveyed(
        self, plan: UnitPlan, number: int, loads: Mapping[str, Load], catalog: Catalog
    ) -> "Start":
        """Raises if the tables have lost rows. State of format version 1 that a corrected metric
        needs more of is rebuilt if its history is still there, and is otherwise converted."""
        if not self.manifest:
            return self
        days = all_days(self.spec, self.timing.newest)
        loss = history.lost_history(self.spec, self.manifest, loads, days, catalog)
        is_old = self.manifest.format_version == 1 or features.CONVERTED in self.manifest.notes
        if is_old and not self.horizons:
            held = {name: load for name, load in loads.items() if name in self.manifest.watermarks}
            loss = loss or history.late_start(held)
        if self.lacks and not self.horizons:
            return replace(self.carrying(), must_convert=True) if loss else self
        history.refuse(loss)
        if not self.is_converted or self.must_convert:
            return self
        kinds = {total.kind for total in plan.accumulators.names[number].values()}
        lacks = [features.MEAN_COVARIATES] * ("initial" in kinds)
        lacks += [features.MISREAD_DAYS] * any(load.day_zone for load in loads.values())
        return replace(self, horizons={}, lacks=tuple(lacks)) if lacks else self


def state_key(member: Member) -> str:
    """What all of a unit's totals depend on. Each total's own name says the rest, so a metric can
    be renamed, dropped, capped or judged anew without a rebuild."""
    spec = member.spec
    activation = spec.activation and selection(spec.fact(spec.activation))
    who = [source_selection(spec), spec.design.arm, spec.unit, list(member.labels)]
    return digest([who, weighting(spec), activation])
