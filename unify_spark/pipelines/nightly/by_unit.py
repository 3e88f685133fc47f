"""The night of experiments whose units return. The square of a total is not the total of squares,
so their state is totals by unit, and moments are taken from it afresh.

All experiments go through one plan, one commit and one scan.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import partial

from pyspark.sql import DataFrame

from unify_spark.checks.loads import first_due
from unify_spark.engine.frames import union_by_name
from unify_spark.errors import blamed_on
from unify_spark.moments.days import RowsByDay
from unify_spark.moments.experiment import SOURCE
from unify_spark.pipelines.full_run import NoRowsError
from unify_spark.pipelines.nightly.outcomes import NightlyRun
from unify_spark.pipelines.nightly.schedule import next_watermarks, schedule
from unify_spark.pipelines.nightly.unit_starts import Start, state_key
from unify_spark.rows.source import Reading, read_sources
from unify_spark.rows.units.horizons import Horizon, Watermarks, earliest
from unify_spark.rows.units.plan import UnitPlan, plan_units
from unify_spark.rows.units.scan_rows import unit_rows
from unify_spark.rows.units.stored_totals import Stored, from_store, positions_of
from unify_spark.rows.units.survey import Survey, survey
from unify_spark.rows.units.totals import UnitTotals
from unify_spark.scan import measure_together
from unify_spark.spec import Spec
from unify_spark.spec.fingerprint import source_selection
from unify_spark.store import format_1, format_2
from unify_spark.store.manifest import Manifest
from unify_spark.store.state import UnitSnapshot, UnitState

_log = logging.getLogger(__name__)


def advance_units(run: NightlyRun, specs: Sequence[Spec]) -> None:
    state = UnitState(run.catalog.spark, run.where)
    before = state.read([spec.name for spec in specs])
    starts = {}
    for spec in specs:
        manifest = before.manifests.get(spec.name)
        timing = schedule(spec, run.request, manifest.through if manifest else None)
        if timing is None:
            run.publish_full_run(spec, manifest=manifest)
            continue
        if manifest and manifest.format_version == 1:
            with state.table.explained("read"):
                manifest = format_1.described(manifest, spec, before.rows({spec.name: 0}))
        starts[spec.name] = Start.assuming_it_fits(
            spec, timing, None if run.request.rebuild else manifest, run.request
        )
    job = _Job(run, state, before, starts)
    run.together([start.spec for start in starts.values()], job.advance)
    # The state holds only its last night, so a backfill's other days are worked out beside it.
    for day in run.request.dates:
        earlier = [
            s.spec
            for s in starts.values()
            if day < s.timing.newest and s.spec.name not in run.failures
        ]
        run.together(earlier, partial(job.publish_earlier, day), day)


@dataclass(frozen=True, eq=False)
class _Job:
    run: NightlyRun
    state: UnitState
    before: UnitSnapshot
    starts: dict[str, Start]

    def advance(self, specs: Sequence[Spec]) -> None:
        _log.info("Reading %s", ", ".join(spec.name for spec in specs))
        plan, found = self._settled_plan(specs)
        starts = [self.starts[spec.name] for spec in specs]
        manifests = {s.spec.name: _manifest(s, plan, n, found) for n, s in enumerate(starts)}
        horizons = {
            number: {
                name: start.horizons.get(name, Horizon())._replace(watermarks=watermarks)
                for name, watermarks in manifests[start.spec.name].watermarks.items()
            }
            for number, start in enumerate(starts)
        }
        self.state.write(
            manifests, UnitTotals(plan, found, horizons, self._stored(plan)).to_store()
        )
        after = self.state.read_back(manifests, self.before)
        due = {
            s.spec.name: n
            for n, s in enumerate(starts)
            if s.timing.newest == self.run.request.as_of
        }
        for name in [name for name in due if after.manifests.get(name) != manifests[name]]:
            # Another job has just replaced this experiment's state with its own.
            spec = plan.spec(due.pop(name))
            self.run.publish_full_run(spec, [self.run.request.as_of])
        if due:
            positions = {
                n: positions_of(plan, n, manifests[name].positions) for name, n in due.items()
            }
            totals = from_store(plan, Stored(after.rows_and_manifests(due), positions))
            self._publish(plan, found, totals, due, self.run.request.as_of)

    def publish_earlier(self, day: date, specs: Sequence[Spec]) -> None:
        plan = self._plan(specs, day)
        found = self._survey(plan)
        horizons = {number: self.starts[spec.name].horizons for number, spec in enumerate(specs)}
        totals = UnitTotals(plan, found, horizons, self._stored(plan)).frame()
        self._publish(plan, found, totals, {spec.name: n for n, spec in enumerate(specs)}, day)

    def _settled_plan(self, specs: Sequence[Spec]) -> tuple[UnitPlan, Survey]:
        """Plans again whenever an experiment turns out to need another start."""
        while True:
            plan = self._plan(specs, None)
            starts = [self.starts[spec.name] for spec in specs]
            revised = [start.fitted(plan, number) for number, start in enumerate(starts)]
            if revised == starts:
                found = self._survey(plan)
                for number, start in enumerate(starts):
                    with blamed_on(start.spec.name):
                        revised[number] = start.surveyed(
                            plan, number, found.loads[number], self.run.catalog
                        )
                        if revised[number] == start and not found.loads[number][SOURCE].rows:
                            raise NoRowsError(start.spec, start.days(start.timing.newest))
                if revised == starts:
                    return plan, found
            self.starts.update({start.spec.name: start for start in revised})

    def _plan(self, specs: Sequence[Spec], day: date | None) -> UnitPlan:
        starts = [self.starts[spec.name] for spec in specs]
        readings = [
            Reading(each.spec, each.days(as_of), as_of=as_of)
            for each in starts
            for as_of in [day or each.timing.newest]
        ]
        return plan_units(read_sources(readings, self.run.catalog), self.run.catalog)

    def _survey(self, plan: UnitPlan) -> Survey:
        starts = {number: self.starts[plan.spec(number).name] for number in plan.experiments}
        horizons = {number: start.horizons for number, start in starts.items()}
        return survey(plan, horizons, {number: start.loads for number, start in starts.items()})

    def _stored(self, plan: UnitPlan) -> Stored | None:
        frames, current, positions = [], {}, dict[int, Mapping[str, int]]()
        for number, experiment in plan.experiments.items():
            start = self.starts[name := plan.spec(number).name]
            if not (start.manifest and start.horizons):
                continue
            layout = start.is_converted and format_1.Layout.of(start.manifest, experiment.member)
            if layout:
                rows = self.before.rows({name: number})
                frames.append(
                    layout.converted(rows, plan, number, start.manifest.watermarks[SOURCE])
                )
                positions[number] = plan.accumulators.positions(number)
            elif start.manifest.format_version == 2:
                rows = self.before.rows({name: number})
                frames.append(format_2.converted(rows, plan, number, start.manifest))
                positions[number] = plan.accumulators.positions(number)
            else:
                current[name], positions[number] = number, start.manifest.positions
        if current:
            frames.append(self.before.rows(current))
        if not frames:
            return None
        by_total = {number: positions_of(plan, number, own) for number, own in positions.items()}
        return Stored(union_by_name(frames), by_total)

    def _publish(
        self,
        plan: UnitPlan,
        found: Survey,
        totals: DataFrame,
        numbers: Mapping[str, int],
        day: date,
    ) -> None:
        def work(specs: Sequence[Spec]) -> None:
            chosen = [numbers[spec.name] for spec in specs]
            own = totals.where(f"experiment IN ({', '.join(map(str, chosen))})")
            rows = unit_rows(plan, own, found)
            measured = measure_together({number: rows[number] for number in chosen}, specs[0].seed)
            for spec, number in zip(specs, chosen, strict=True):
                moments, notes = measured.get((number, None)), self.starts[spec.name].notes
                noted = moments and replace(moments, notes={**moments.notes, **notes})
                self.run.publish(spec, day, noted, found.days_of(number))

        specs = list(map(plan.spec, numbers.values()))
        learners = [spec for spec in specs if any(metric.features for metric in spec.metrics)]
        for group in [
            [spec for spec in specs if spec not in learners],
            *([spec] for spec in learners),
        ]:
            self.run.together(group, work, day)


def _manifest(start: Start, plan: UnitPlan, number: int, found: Survey) -> Manifest:
    spec, loads = start.spec, found.loads[number]
    night, since = start.timing.through, first_due({SOURCE: loads[SOURCE].rows}, start.notes)
    filtered: dict[str, list[RowsByDay]] = {fact.load: [] for fact in plan.facts_of(number)}
    for name, (table, _) in spec.filtered_loads.items():
        filtered[table] += [loads[name].rows] if name in loads else []
    watermarks = {}
    for name in [SOURCE, *filtered]:
        known = start.horizons.get(name, Horizon()).known
        watermarks[name] = next_watermarks(
            spec, night, loads[name].rows, known, since, filtered.get(name)
        )
    if plan.is_sequenced(number):
        # A late step can change what another table's events are worth, so the facts wait together.
        facts = [each for name, each in watermarks.items() if name != SOURCE]
        shared = Watermarks(*(earliest(*days) for days in zip(*facts, strict=True)))
        watermarks = {name: each if name == SOURCE else shared for name, each in watermarks.items()}
    return Manifest(
        state_key(plan.experiments[number].member),
        start.timing.through,
        None,
        source_selection(spec),
        watermarks,
        loads,
        plan.accumulators.positions(number),
        start.notes,
    )
