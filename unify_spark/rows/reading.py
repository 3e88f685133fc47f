"""An experiment's rows from scratch."""

from datetime import date

from unify_spark.errors import DataError
from unify_spark.rows.facts import FactTable, Reader, fact_totals
from unify_spark.rows.plan import Rows
from unify_spark.rows.source import read_source
from unify_spark.rows.unit_totals import source_totals
from unify_spark.rows.units import plan_units
from unify_spark.spec import Spec
from unify_spark.tables.catalog import Catalog
from unify_spark.tables.clock import Days


def read_rows(spec: Spec, catalog: Catalog, as_of: date | None, train: bool = True) -> Rows:
    """Plans every read, and raises for any field that does not fit a schema. Only training a
    reward model scans rows."""
    days = Days(spec.first_day, spec.last_day(as_of))
    source = read_source(spec, catalog, days)
    if train:
        source = source.with_reward_models()
    if not spec.unit:
        return source.as_independent_rows()
    plan = plan_units(source)
    unit_totals = exposures = source_totals(source, plan.layout, False, text_units=bool(plan.facts))
    for fact, table_number in plan.facts.items():
        reader = Reader(spec.name, exposures, days, table_number, plan.layout.tables[table_number])
        unit_totals = unit_totals.union(
            fact_totals(fact, [reader], catalog, False).drop("experiment")
        )
    return plan.rows(unit_totals, days.last)


def has_events(fact: FactTable, catalog: Catalog, days: Days) -> bool:
    table, clock = fact.open(catalog)
    with catalog.guards.explained():
        return not table.where(clock.within(days)).frame.isEmpty()


def refuse_empty_fact(fact: FactTable, catalog: Catalog, days: Days) -> None:
    """An empty fact table would give every unit a zero, and so a scorecard that looks whole."""
    if not has_events(fact, catalog, days):
        raise DataError(f"the fact table {fact.described} has no rows{days.described()}")
