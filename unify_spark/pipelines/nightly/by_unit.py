"""The night of experiments whose units return. The square of a total is not the total of squares,
so their state is a ledger of totals by unit, and moments are taken from it afresh."""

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
from unify_spark.pipelines.nightly.outcomes import Night
from unify_spark.pipelines.nightly.schedule import Stored, schedule
from unify_spark.rows.facts import FactTable, Reader, fact_ledger, with_pre_periods
from unify_spark.rows.reading import has_events, refuse_empty_fact
from unify_spark.rows.source import read_source
from unify_spark.rows.unit_totals import SOURCE_PART, fold, source_ledger
from unify_spark.rows.units import UnitPlan, plan_units
from unify_spark.scan import measure
from unify_spark.spec import Spec, fingerprint
from unify_spark.store.state import Manifest, UnitSnapshot, UnitState
from unify_spark.tables.clock import Days

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Update:
    """`ledger` is what is kept of the stored one, and the source's days that are read again."""

    spec: Spec
    plan: UnitPlan
    days: Days
    manifest: Manifest
    ledger: DataFrame


def advance_units(night: Night, specs: Sequence[Spec]) -> None:
    state = UnitState(night.catalog.spark, night.where)
    before = state.read([spec.name for spec in specs])
    updates = []
    for spec in specs:
        with night.isolated(spec):
            if update := _plan_update(night, spec, before):
                updates.append(update)
            else:
                night.publish_from_scratch(spec)
    updates = _write(night, state, updates)
    if not updates:
        return
    after = state.read([update.spec.name for update in updates])
    for update in updates:
        spec = update.spec
        if after.manifests.get(spec.name) == update.manifest:
            night.publish(spec, partial(_moments, update.plan, after.ledger(spec.name)))
        else:  # Another job has just replaced this experiment's state with its own.
            night.publish_from_scratch(spec)


def _plan_update(night: Night, spec: Spec, before: UnitSnapshot) -> Update | None:
    whole = plan_units(read_source(spec, night.catalog, Days(last=night.request.as_of)))
    layout = "\n".join([*whole.layout.signature, *whole.source.labels])
    key = f"{fingerprint(spec)}-{hashlib.sha256(layout.encode()).hexdigest()[:8]}"
    manifest = before.manifests.get(spec.name)
    stored = manifest and Stored(manifest.through, manifest.settled, manifest.key == key)
    timing = schedule(spec, night.request, stored)
    if timing is None:
        return None
    days = Days(timing.first, timing.last)
    plan = plan_units(read_source(spec, night.catalog, days))
    old = before.ledger(spec.name) if days.first else None
    _refuse_vanished_rows(night, plan, days, old)
    ledger = source_ledger(plan.source, plan.layout, by_day=True, text_units=True)
    if old is not None and days.first:
        ledger = ledger.union(old.where(f"day < {sql.date(days.first)}"))
    versions = night.catalog.versions(spec)
    return Update(spec, plan, days, Manifest(key, timing.through, timing.settled, versions), ledger)


def _refuse_vanished_rows(night: Night, plan: UnitPlan, days: Days, old: DataFrame | None) -> None:
    """Quiet days are fine. A table that has lost every row of days already counted is not."""

    def had_rows(part: int) -> bool:
        since = f"part = {part} AND day >= {sql.date(days.first or date.min)}"
        return old is None or not old.where(since).isEmpty()

    if plan.source.table.frame.isEmpty() and had_rows(SOURCE_PART):
        raise NoRowsError(plan.source.spec, days)
    for fact, part in plan.facts.items():
        # Events of a pre-period are booked on the day of exposure, later than they happened.
        read = with_pre_periods(days, plan.layout.parts[part])
        if not has_events(fact, night.catalog, read) and had_rows(part):
            refuse_empty_fact(fact, night.catalog, read)


def _write(night: Night, state: UnitState, updates: list[Update]) -> list[Update]:
    """One commit for all. If it fails, find the experiments at fault and commit the others."""

    def commit(chosen: Sequence[Update]) -> None:
        if chosen:
            manifests = {update.spec.name: update.manifest for update in chosen}
            state.write(manifests, _ledger(night, chosen))

    try:
        with night.catalog.guards.explained():
            commit(updates)
    except UnifySparkError as error:
        _log.info("Looking for the experiment at fault: %s", error)
        for update in updates:
            with night.isolated(update.spec):
                _ledger(night, [update]).selectExpr("max(hash(*))").collect()
        updates = [update for update in updates if update.spec.name not in night.failures]
        with state.table.explained("write"):
            commit(updates)
    return updates


def _ledger(night: Night, updates: Sequence[Update]) -> DataFrame:
    """Each fact table is read once for all the experiments."""
    readers: dict[FactTable, list[Reader]] = {}
    own = []
    for update in updates:
        name, plan = update.spec.name, update.plan
        own.append(update.ledger.selectExpr(f"{sql.string(name)} AS experiment", "*"))
        for fact, part in plan.facts.items():
            reader = Reader(name, update.ledger, update.days, part, plan.layout.parts[part])
            readers.setdefault(fact, []).append(reader)
    events = [fact_ledger(fact, each, night.catalog, True) for fact, each in readers.items()]
    layouts = {update.spec.name: update.plan.layout for update in updates}
    settled = {update.spec.name: update.manifest.settled or date.min for update in updates}
    return fold(union_all([*own, *events]), layouts, settled)


def _moments(plan: UnitPlan, ledger: DataFrame, as_of: date) -> ExperimentMoments | None:
    up_to_day = ledger.where(f"day <= {sql.date(as_of)} OR day IS NULL")
    return measure(plan.rows(up_to_day, as_of), plan.source.spec)
