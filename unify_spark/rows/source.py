"""A spec's source, checked against its schema and cut to a range of days."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

from pyspark.sql import DataFrame

from unify_spark.engine.guards import Guard
from unify_spark.errors import SpecError
from unify_spark.learned.identity import Identity
from unify_spark.moments.experiment import VectorKey
from unify_spark.rows.design import placebos, strata_of
from unify_spark.rows.inputs import Inputs
from unify_spark.rows.measures import Measure, Measurer
from unify_spark.rows.plan import Key, Rows, VectorPlan
from unify_spark.rows.reward_model import RewardJob
from unify_spark.spec import Source, Spec
from unify_spark.spec.values import located
from unify_spark.tables.catalog import Catalog
from unify_spark.tables.clock import Clock, Days, read_clock
from unify_spark.tables.table import Field, Table, label_sql


@dataclass(frozen=True, eq=False)
class SourceRows:
    """`frame` holds the inputs and keys; `unit`, `instant` and `day` if the spec has them."""

    spec: Spec
    table: Table
    frame: DataFrame
    clock: Clock | None
    unit: Field | None
    arm: Key | None
    labels: Mapping[str, Key]
    vectors: Mapping[VectorKey, VectorPlan[Measure]]
    deferred: Sequence[Guard]
    reward_jobs: Sequence[RewardJob]
    placebos: Mapping[str, str]

    @property
    def identity(self) -> Identity:
        if self.unit:
            return Identity([label_sql("unit", self.unit.type)], is_unit=True)
        return Identity(["instant"] if self.spec.source.time else [], is_unit=False)

    def with_reward_models(self) -> "SourceRows":
        """Trains each model, which takes a pass, and adds its predictions."""
        frame = self.frame
        for job in self.reward_jobs:
            self.table.guards.changes.watch(frame)
            frame = job.added_to(frame, self.identity, self.spec.seed)
        return replace(self, frame=frame)

    def as_independent_rows(self, by_day: bool = False) -> Rows:
        strata, phases = strata_of(self.spec, "day")
        return Rows(
            self.frame,
            self.table.guards,
            self.arm,
            {**self.labels, **phases},
            self.spec.segments,
            self.identity,
            {
                key: vector.converted(lambda value: value.sql)
                for key, vector in self.vectors.items()
            },
            notes={"missing_time": "IF(day IS NULL, 1D, 0D)"} if self.clock else {},
            kept="day IS NOT NULL" if self.clock else "true",
            day="day" if by_day else None,
            deferred=self.deferred,
            is_columnar=cache(lambda: not self.reward_jobs and self.table.is_columnar()),
            strata=strata,
            entry_day="day" if self.spec.source.time else None,
            arm_notes=self.placebos,
        )


def read_source(spec: Spec, catalog: Catalog, days: Days) -> SourceRows:
    """Plans the read, and raises for any field that does not fit the schema. Scans nothing."""
    with located("source"):
        table, clock = _filtered(
            catalog.open(spec.source, words=spec.words, zone=spec.timezone),
            spec.source,
            spec.timezone,
            days,
        )
    # Adding or weighting can turn infinity into NaN, which would pass for a missing value.
    inputs = Inputs(table, eager=bool(spec.unit or spec.policies))

    def label(place: str, text: str) -> Field:
        with located(place):
            return table.as_written(text)

    arm = label("arm", spec.arm) if spec.arm else None
    unit = label("unit", spec.unit) if spec.unit else None
    with located("segments"):
        for name in sorted(spec.segments):
            inputs.label(name)
    with located("strata"):
        for name in spec.strata:
            inputs.label(name)
    coins = placebos(inputs) if arm and not unit else {}
    arm_key = Key(inputs.projection.add(arm.sql), arm.type) if arm else None
    measurer = Measurer(spec, inputs, arm)
    vectors = measurer.vectors()
    columns = inputs.projection.columns
    columns += [f"0D AS {name}" for job in measurer.reward_jobs for name in job.outputs.values()]
    if unit:
        columns.append(f"{unit.sql} AS unit")
    if clock:
        columns += [f"{clock.instant} AS instant", f"{clock.day} AS day"]
    frame = table.frame.selectExpr(*columns)
    # Where time decides nothing, a row without one still counts.
    clock = clock if spec.unit or days != Days() else None
    found = (inputs.labels, vectors, inputs.deferred, measurer.reward_jobs, coins)
    return SourceRows(spec, table, frame, clock, unit, arm_key, *found)


def _filtered(table: Table, source: Source, zone: str, days: Days) -> tuple[Table, Clock | None]:
    if days != Days() and not source.time:
        raise SpecError("time is needed to keep the rows up to a day")
    if source.filter:
        with located("filter"):
            table = table.where(table.condition(source.filter))
    if not source.time:
        return table, None
    clock = read_clock(table, source, zone)
    return table.where(clock.within(days)) if days != Days() else table, clock
