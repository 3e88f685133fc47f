"""Unit state of format version 2, in which each period's numbers are its own and do not run on."""

from dataclasses import replace

from pyspark.sql import DataFrame

from unify_spark.engine.workarounds import false_in_small_methods
from unify_spark.rows.metrics.accumulators import Accumulator
from unify_spark.rows.units.plan import UnitPlan
from unify_spark.rows.units.stored_totals import ENTRY_COLUMNS, Part, positions_of, stored_arrays
from unify_spark.store.manifest import Manifest


def converted(rows: DataFrame, plan: UnitPlan, number: int, manifest: Manifest) -> DataFrame:
    """An experiment's rows as `UnitTotals.to_store` would give them."""
    present, positions = rows.columns, positions_of(plan, number, manifest.positions)

    def parts(_: int, total: Accumulator, period: str) -> list[Part]:
        array = f"{period}_{total.storage}"
        is_held = array in present and total in positions
        return [Part(f"get({array}, {positions[total]})")] if is_held else []

    arrays = stored_arrays(replace(plan, experiments={number: plan.experiments[number]}), parts)
    counted = f"counted OR {false_in_small_methods('counted')} AS counted"
    return rows.selectExpr("experiment", counted, "unit", "unit_number", *ENTRY_COLUMNS, *arrays)
