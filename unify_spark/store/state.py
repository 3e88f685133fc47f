"""What one night leaves for the next: `day_state` and `unit_state`.

An experiment's state is replaced whole, together with the manifest row that describes it, and it
depends only on the source. So whichever writer wins, and wherever one fails, it is consistent.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, NamedTuple

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from unify_spark.engine import sql
from unify_spark.engine.frames import union_by_name
from unify_spark.errors import StoreError
from unify_spark.moments.experiment import ExperimentMoments
from unify_spark.store import moment_rows
from unify_spark.store.delta_table import DeltaTable
from unify_spark.store.driver_rows import as_frame
from unify_spark.store.manifest import Manifest

DailyMoments = dict[date | None, ExperimentMoments]

_UNITS_AT_ONCE = 20_000


@dataclass(frozen=True)
class DayState:
    """The moments of each day, for experiments whose rows are independent."""

    spark: SparkSession
    where: str

    @property
    def table(self) -> DeltaTable:
        return DeltaTable(self.spark, self.where, "day_state", ["experiment"])

    def read(self, experiments: Sequence[str]) -> dict[str, tuple[Manifest, DailyMoments]]:
        frame = self.table.read()
        with self.table.explained("read"):
            rows = [] if frame is None else frame.where(_among(experiments)).collect()
        manifests = {
            r["experiment"]: Manifest.from_json(r["manifest"]) for r in rows if r["manifest"]
        }
        days: dict[str, dict[date | None, list[Any]]] = {name: {} for name in manifests}
        for row in rows:
            if not row["manifest"]:
                days[row["experiment"]].setdefault(row["day"], []).append(row)
        return {
            name: (manifest, {day: moment_rows.from_rows(r, day) for day, r in days[name].items()})
            for name, manifest in manifests.items()
        }

    def write(self, states: Mapping[str, tuple[Manifest, DailyMoments]]) -> None:
        files = [
            [
                (name, manifest.to_json(), None, *[None] * moment_rows.MOMENT_WIDTH),
                *((name, None, d, *row) for d, m in days.items() for row in moment_rows.to_rows(m)),
            ]
            for name, (manifest, days) in states.items()
        ]
        schema = f"experiment STRING, manifest STRING, day DATE, {moment_rows.MOMENT_COLUMNS}"
        with self.table.explained("write"):
            self.table.replace(as_frame(self.spark, files, schema), _among(list(states)))


class UnitSnapshot(NamedTuple):
    """The table at one version, with each experiment's manifest."""

    manifests: Mapping[str, Manifest]
    frame: DataFrame | None
    version: int | None

    def rows(self, numbers: Mapping[str, int]) -> DataFrame:
        """Those of some experiments, which go by their numbers."""
        return self.rows_and_manifests(numbers).where("manifest IS NULL")

    def rows_and_manifests(self, numbers: Mapping[str, int]) -> DataFrame:
        """Quicker: a filter on anything but partitions has Delta gather its files' statistics."""
        assert self.frame is not None
        # With a branch for each name, the JVM would compile the read anew at each partition.
        place = f"CAST(array_position(array({sql.strings(numbers)}), experiment) AS INT) - 1"
        number = f"get(array({', '.join(map(str, numbers.values()))}), {place})"
        return self.frame.where(_among(list(numbers))).withColumn("experiment", F.expr(number))


@dataclass(frozen=True)
class UnitState:
    """Totals by unit, for experiments whose units return."""

    spark: SparkSession
    where: str

    @property
    def table(self) -> DeltaTable:
        # Looking up every total in a dictionary would take over a tenth of the write.
        return DeltaTable(
            self.spark, self.where, "unit_state", ["experiment"], has_dictionaries=False
        )

    def read(self, experiments: Sequence[str]) -> UnitSnapshot:
        return self._at(self.table.latest_version(), experiments)

    def read_back(self, manifests: Mapping[str, Manifest], before: UnitSnapshot) -> UnitSnapshot:
        """After a write of these. If no other commit came since `before`, they are still there."""
        version = self.table.latest_version()
        if before.version is not None and version == before.version + 1:
            return UnitSnapshot(manifests, self.table.at(version), version)
        return self._at(version, list(manifests))

    def _at(self, version: int | None, experiments: Sequence[str]) -> UnitSnapshot:
        if version is None:
            return UnitSnapshot({}, None, None)
        frame = self.table.at(version)
        own = frame.where(_among(experiments))
        with self.table.explained("read"):
            found = own.select("experiment", "manifest").distinct().collect()
        manifests = {name: Manifest.from_json(text) for name, text in found if text}
        return UnitSnapshot(manifests, frame, version)

    def write(self, manifests: Mapping[str, Manifest], totals: DataFrame) -> None:
        """In `totals` an experiment goes by its position. They are computed as they are written."""
        pairs = (f"struct({sql.strings([name, m.to_json()])})" for name, m in manifests.items())
        headers = self.spark.range(1, numPartitions=1).selectExpr(
            f"inline(array({', '.join(pairs)})) AS (experiment, manifest)"
        )
        named = totals.withColumn(
            "experiment", F.expr(f"array({sql.strings(manifests)})[experiment]")
        )
        # The headers' task goes first, and loads the writer's code while the others still add up.
        self.table.replace(union_by_name([headers, named]), _among(list(manifests)))

    def forget(self, units: Sequence[str]) -> int:
        """Deletes these units from every experiment, and gives the number of rows that held one."""
        frame, deleted = self.table.read(), 0
        if frame is None:
            if not DeltaTable(self.spark, self.where, "scorecard", []).exists():
                raise StoreError(
                    f"{self.where} holds no tables of unify-spark; is it the right place?"
                )
            return 0
        for start in range(0, len(units), _UNITS_AT_ONCE):
            some = units[start : start + _UNITS_AT_ONCE]
            conditions = [f"unit IN ({sql.strings(some)})"]
            numbers = [
                unit
                for unit in some
                if re.fullmatch(r"0|-?[1-9][0-9]{0,18}", unit) and abs(int(unit)) < 2**63
            ]
            if numbers and "unit_number" in frame.columns:
                conditions.append(
                    f"unit_number IN ({', '.join(f'{number}L' for number in numbers)})"
                )
            deleted += self.table.delete(sql.any_of(conditions))
        return deleted


def _among(experiments: Sequence[str]) -> str:
    return f"experiment IN ({sql.strings(experiments)})"
