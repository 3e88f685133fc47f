"""What one night leaves for the next: `day_state` and `unit_state`.

An experiment's state is replaced whole, together with the manifest row that describes it, and it
depends only on the source. So whichever writer wins, and wherever one fails, it is consistent.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, NamedTuple

from pyspark.sql import DataFrame, SparkSession

from unify_spark.engine import sql
from unify_spark.moments.experiment import ExperimentMoments
from unify_spark.rows.unit_totals import COLUMNS
from unify_spark.store import moment_rows
from unify_spark.store.delta_table import DeltaTable

DailyMoments = dict[date | None, ExperimentMoments]


class Manifest(NamedTuple):
    """`key` digests what the state depends on. Days up to `settled` can no longer be told apart."""

    key: str
    through: date
    settled: date | None
    source_versions: Mapping[str, int]

    def to_json(self) -> str:
        return json.dumps(self._asdict(), default=str, sort_keys=True)

    @classmethod
    def from_json(cls, text: str) -> "Manifest":
        values = json.loads(text)
        through, settled = (
            values[k] and date.fromisoformat(values[k]) for k in ("through", "settled")
        )
        return cls(values["key"], through, settled, values["source_versions"])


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
        rows: list[tuple[Any, ...]] = []
        for name, (manifest, days) in states.items():
            rows.append((name, manifest.to_json(), None, *[None] * moment_rows.MOMENT_WIDTH))
            rows += [
                (name, None, d, *row) for d, m in days.items() for row in moment_rows.to_rows(m)
            ]
        schema = f"experiment STRING, manifest STRING, day DATE, {moment_rows.MOMENT_COLUMNS}"
        with self.table.explained("write"):
            frame = self.spark.createDataFrame(rows, schema).coalesce(1)
            self.table.replace(frame, _among(list(states)))


class UnitSnapshot(NamedTuple):
    manifests: Mapping[str, Manifest]
    frame: DataFrame | None

    def unit_totals(self, experiment: str) -> DataFrame:
        assert self.frame is not None
        return self.frame.where(f"{_among([experiment])} AND manifest IS NULL").select(*COLUMNS)


@dataclass(frozen=True)
class UnitState:
    """Totals by unit, for experiments whose units return."""

    spark: SparkSession
    where: str

    @property
    def table(self) -> DeltaTable:
        return DeltaTable(self.spark, self.where, "unit_state", ["experiment"])

    def read(self, experiments: Sequence[str]) -> UnitSnapshot:
        frame = self.table.read()
        if frame is None:
            return UnitSnapshot({}, None)
        headers = frame.where(f"{_among(experiments)} AND manifest IS NOT NULL")
        with self.table.explained("read"):
            found = headers.select("experiment", "manifest").collect()
        return UnitSnapshot({name: Manifest.from_json(text) for name, text in found}, frame)

    def write(self, manifests: Mapping[str, Manifest], unit_totals: DataFrame) -> None:
        """`unit_totals` has an `experiment` column, and is computed as it is written."""
        pairs = (f"struct({sql.strings([name, m.to_json()])})" for name, m in manifests.items())
        headers = self.spark.range(1).selectExpr(
            f"inline(array({', '.join(pairs)})) AS (experiment, manifest)"
        )
        frame = unit_totals.unionByName(headers, allowMissingColumns=True)
        self.table.replace(frame, _among(list(manifests)))


def _among(experiments: Sequence[str]) -> str:
    return f"experiment IN ({sql.strings(experiments)})"
