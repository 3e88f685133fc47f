"""The night of experiments whose units return. The square of a total is not the total of squares,
so their state is totals by unit, and moments are taken from it afresh."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import partial

from pyspark.sql import DataFrame

from unify_spark.engine import sql
from unify_spark.engine.frames import union_all
from unify_spark.errors import UnifySparkError
from unify_spark.moments.experiment import ExperimentMoments
from unify_spark.pipelines.full_run import NoRowsError
from unify_spark.pipelines.nightly.outcomes import NightlyRun
from unify_spark.pipelines.nightly.schedule import Stored, schedule
from unify_spark.rows.facts import FactTable, Reader, fact_totals, with_pre_periods
from unify_spark.rows.reading import has_events, refuse_empty_fact
from unify_spark.rows.source import read_source
from unify_spark.rows.unit_totals import SOURCE_TABLE, fold, source_totals
from unify_spark.rows.units import UnitPlan, plan_units
from unify_spark.scan import measure
from unify_spark.spec import Spec, fingerprint
from unify_spark.store.state import Manifest, UnitSnapshot, UnitState
from unify_spark.tables.clock import Days

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Update:
    """`unit_totals` holds what is kept of the state, and the source's days read again."""

    spec: Spec
    plan: UnitPlan
    days: Days
    manifest: Manifest
    unit_totals: DataFrame


def advance_units(run: NightlyRun, specs: Sequence[Spec]) -> None:
    state = UnitState(run.catalog.spark, run.where)
    before = state.read([spec.name for spec in specs])
    updates = []
    for spec in specs:
        with run.isolated(spec):
            if update := _plan_update(run, spec, before):
                updates.append(update)
            else:
                run.publish_full_run(spec)
    updates = _write(run, state, updates)
    if not updates:
        return
    after = state.read([update.spec.name for update in updates])
    for update in updates:
        spec = update.spec
        if after.manifests.get(spec.name) == update.manifest:
            run.publish(spec, partial(_moments, update.plan, after.unit_totals(spec.name)))
        else:  # Another job has just replaced this experiment's state with its own.
            run.publish_full_run(spec)


def _plan_update(run: NightlyRun, spec: Spec, before: UnitSnapshot) -> Update | None:
    whole = plan_units(read_source(spec, run.catalog, Days(last=run.request.as_of)))
    layout = "\n".join([*whole.layout.signature, *whole.source.labels])
    key = f"{fingerprint(spec)}-{hashlib.sha256(layout.encode()).hexdigest()[:8]}"
    manifest = before.manifests.get(spec.name)
    stored = manifest and Stored(manifest.through, manifest.settled, manifest.key == key)
    timing = schedule(spec, run.request, stored)
    if timing is None:
        return None
    days = Days(timing.first, timing.last)
    plan = plan_units(read_source(spec, run.catalog, days))
    old = before.unit_totals(spec.name) if days.first else None
    _refuse_vanished_rows(run, plan, days, old)
    unit_totals = source_totals(plan.source, plan.layout, by_day=True, text_units=True)
    if old is not None and days.first:
        unit_totals = unit_totals.union(old.where(f"day < {sql.date(days.first)}"))
    versions = run.catalog.versions(spec.tables())
    return Update(
        spec, plan, days, Manifest(key, timing.through, timing.settled, versions), unit_totals
    )


def _refuse_vanished_rows(
    run: NightlyRun, plan: UnitPlan, days: Days, old: DataFrame | None
) -> None:
    """Quiet days are fine. A table that has lost every row of days already counted is not."""

    def had_rows(table_number: int) -> bool:
        since = f"part = {table_number} AND day >= {sql.date(days.first or date.min)}"
        return old is None or not old.where(since).isEmpty()

    if plan.source.table.frame.isEmpty() and had_rows(SOURCE_TABLE):
        raise NoRowsError(plan.source.spec, days)
    for fact, table_number in plan.facts.items():
        # Events of a pre-period are booked on the day of exposure, later than they happened.
        read = with_pre_periods(days, plan.layout.tables[table_number])
        if not has_events(fact, run.catalog, read) and had_rows(table_number):
            refuse_empty_fact(fact, run.catalog, read)


def _write(run: NightlyRun, state: UnitState, updates: list[Update]) -> list[Update]:
    """One commit for all. If it fails, find the experiments at fault and commit the others."""

    def commit(chosen: Sequence[Update]) -> None:
        if chosen:
            manifests = {update.spec.name: update.manifest for update in chosen}
            state.write(manifests, _new_unit_totals(run, chosen))

    try:
        with run.catalog.guards.explained():
            commit(updates)
    except UnifySparkError as error:
        _log.info("Looking for the experiment at fault: %s", error)
        for update in updates:
            with run.isolated(update.spec):
                _new_unit_totals(run, [update]).selectExpr("max(hash(*))").collect()
        updates = [update for update in updates if update.spec.name not in run.failures]
        with state.table.explained("write"):
            commit(updates)
    return updates


def _new_unit_totals(run: NightlyRun, updates: Sequence[Update]) -> DataFrame:
    """Each fact table is read once for all the experiments."""
    readers: dict[FactTable, list[Reader]] = {}
    own = []
    for update in updates:
        name, plan = update.spec.name, update.plan
        own.append(update.unit_totals.selectExpr(f"{sql.string(name)} AS experiment", "*"))
        for fact, table_number in plan.facts.items():
            reader = Reader(
                name,
                update.unit_totals,
                update.days,
                table_number,
                plan.layout.tables[table_number],
            )
            readers.setdefault(fact, []).append(reader)
    events = [fact_totals(fact, each, run.catalog, True) for fact, each in readers.items()]
    layouts = {update.spec.name: update.plan.layout for update in updates}
    settled = {update.spec.name: update.manifest.settled or date.min for update in updates}
    return fold(union_all([*own, *events]), layouts, settled)


def _moments(plan: UnitPlan, unit_totals: DataFrame, as_of: date) -> ExperimentMoments | None:
    up_to_day = unit_totals.where(f"day <= {sql.date(as_of)} OR day IS NULL")
    spec = plan.source.spec
    return measure(plan.rows(up_to_day, as_of), spec.metrics, spec.seed)
