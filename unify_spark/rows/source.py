"""Experiments' source rows, checked against the schema. Those with one table share one read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cache, cached_property
from typing import NamedTuple

from pyspark.sql import DataFrame

from unify_spark.engine import sql
from unify_spark.engine.guards import Guard
from unify_spark.errors import SpecError, blamed_on
from unify_spark.learned.identity import Identity
from unify_spark.moments.experiment import VectorKey
from unify_spark.rows.inputs import Inputs
from unify_spark.rows.labels import design_labels, placebos, strata_of
from unify_spark.rows.metrics.measures import Measure, Measurer
from unify_spark.rows.plan import Key, Rows, VectorPlan
from unify_spark.rows.slates import Slates
from unify_spark.rows.weights.reward_model import RewardJob
from unify_spark.spec import Spec
from unify_spark.spec.experiment import ENTRY_WEEK
from unify_spark.spec.values import located
from unify_spark.tables.catalog import Catalog
from unify_spark.tables.clock import Clock, Days, read_clock
from unify_spark.tables.table import Field, Table, label_sql

_EXPERIMENT = "_unify_experiment"  # While the table's own columns are still there.


class Reading(NamedTuple):
    """An experiment, and the days of its source that are to be read."""

    spec: Spec
    days: Days
    plans_a_test: bool = False
    as_of: date | None = None


@dataclass(frozen=True, eq=False)
class Member:
    """One experiment's columns in a shared source."""

    spec: Spec
    days: Days
    arm: Key | None
    labels: Mapping[str, Key]
    vectors: Mapping[VectorKey, VectorPlan[Measure]]
    reward_jobs: Sequence[RewardJob]
    placebos: Mapping[str, str]
    as_of: date | None


@dataclass(frozen=True, eq=False)
class SourceRows:
    """`inputs` has a row for each row and experiment, with `experiment` and the inputs; and with
    `unit`, `instant` and `day` if the specs have them. `members` are by their number."""

    table: Table
    inputs: DataFrame
    steps: sql.Steps
    clock: Clock | None
    unit: Field | None
    members: Mapping[int, Member]
    deferred: Sequence[Guard]

    @cached_property
    def frame(self) -> DataFrame:
        frame = self.inputs
        for columns in self.steps.layers:
            frame = frame.selectExpr("*", *columns)
        return frame

    @property
    def identity(self) -> Identity:
        if self.unit:
            return Identity([label_sql("unit", self.unit.type)], is_unit=True)
        return Identity(["instant"] if self.clock else [], is_unit=False)

    def with_reward_models(self) -> "SourceRows":
        """Trains each model, which takes a pass, and adds its predictions."""
        frame = self.inputs
        for member in self.members.values():
            for job in member.reward_jobs:
                self.table.guards.changes.watch(frame)
                frame = job.added_to(frame, self.identity, member.spec.seed)
        return replace(self, inputs=frame)

    def independent_rows(self) -> dict[int, Rows]:
        is_derived = any(each.reward_jobs or each.spec.slate for each in self.members.values())
        is_columnar = cache(lambda: not is_derived and self.table.is_columnar())
        return {
            number: Rows(
                self.frame,
                self.table.guards,
                member.arm,
                {**design_labels(member.spec, "day"), **member.labels},
                member.spec.segments,
                self.identity,
                self._in_table_order(member.vectors),
                # Where time decides nothing, a row without one still counts.
                notes={"missing_time": "IF(day IS NULL, 1D, 0D)"} if is_timed else {},
                kept="day IS NOT NULL" if is_timed else "true",
                deferred=self.deferred,
                is_columnar=is_columnar,
                strata=strata_of(member.spec),
                entry_day="day" if self.clock else None,
                arm_notes=member.placebos,
            )
            for number, member in self.members.items()
            for is_timed in [member.days != Days()]
        }

    def _in_table_order(
        self, vectors: Mapping[VectorKey, VectorPlan[Measure]]
    ) -> dict[VectorKey, VectorPlan[str]]:
        """Branches of the scan then read their columns alike, and so share compiled code."""
        positions = {name: place for place, name in enumerate(self.table.schema)}

        def place(key: VectorKey) -> int:
            return max((positions.get(name, 0) for name in vectors[key].columns), default=0)

        return {key: vectors[key].converted(lambda m: m.sql) for key in sorted(vectors, key=place)}


def read_sources(readings: Sequence[Reading], catalog: Catalog) -> list[SourceRows]:
    """Plans the reads, and raises for any field that does not fit a schema. Scans nothing.
    An experiment's number is its position."""
    alike: dict[str, dict[int, Reading]] = {}
    for number, reading in enumerate(readings):
        spec = reading.spec
        grouping = (spec.unit, spec.slate, bool(spec.design.policies))
        shared = (replace(spec.source, filter=None), spec.timezone, *grouping)
        alike.setdefault(repr(shared), {})[number] = reading
    return [_read(group, catalog, f"input{i}_") for i, group in enumerate(alike.values())]


def _read(readings: Mapping[int, Reading], catalog: Catalog, prefix: str) -> SourceRows:
    first = next(iter(readings.values())).spec
    with blamed_on(first.name):
        with located("source"):
            table = catalog.open(first.source, zone=first.timezone)
            clock = read_clock(table, first.source, first.timezone) if first.source.time else None
        with located("unit"):
            unit = table.as_written(first.unit, is_unit=True) if first.unit else None
    conditions = {number: _conditions(each, table, clock) for number, each in readings.items()}
    # Each of the two is one that Spark can push down to the files.
    for alternatives in zip(*conditions.values(), strict=True):
        if "true" not in alternatives:
            table = table.where(sql.any_of(dict.fromkeys(alternatives)))
    # Adding or weighting can turn infinity into NaN, which would pass for a missing value.
    inputs = Inputs(table, bool(first.unit or first.design.policies), sql.Projection(prefix))
    slates = Slates(first.slate) if first.slate else None
    inputs.decisions = slates or inputs.decisions
    members = {}
    for number, reading in readings.items():
        inputs.projection.experiment = number
        with blamed_on(reading.spec.name):
            members[number] = _member(reading, inputs.with_no_labels())
    # A value that is bad for one experiment is never computed on another's rows.
    needing = inputs.projection.experiments
    columns = [
        f"{sql.only_for(_EXPERIMENT, needing[name], len(members), value)} AS {name}"
        for value, name in inputs.projection.names.items()
    ]
    jobs = [job for member in members.values() for job in member.reward_jobs]
    columns += [f"0D AS {name}" for job in jobs for name in job.outputs.values()]
    if unit:
        columns.append(f"{unit.sql} AS unit")
    if first.slate:
        with blamed_on(first.name), located("slate"):
            columns.append(f"{_slate_key(table, first.slate)} AS slate")
    if clock:
        columns += [f"{clock.instant} AS instant", f"{clock.day} AS day"]
    rows = _by_experiment(table.frame, conditions)
    frame = rows.selectExpr(f"{_EXPERIMENT} AS experiment", *columns)
    if slates:
        frame = slates.grouped(frame, table.guards, {n: each.days for n, each in readings.items()})
    return SourceRows(table, frame, inputs.steps, clock, unit, members, inputs.deferred)


def _slate_key(table: Table, text: str) -> str:
    field = table.as_written(text)
    label = label_sql(field.sql, field.type)
    advice = "every slot must name its slate"
    raise_error = table.guard(
        f"{label} IS NULL", f"slate {text!r}", "with no value", "NULL", advice
    )
    return f"coalesce({label}, {raise_error})"


def _conditions(reading: Reading, table: Table, clock: Clock | None) -> tuple[str, str]:
    """What a row must meet: the filter, and the days."""
    spec, days = reading.spec, reading.days
    with blamed_on(spec.name), located("source"):
        if days != Days() and not clock:
            raise SpecError("time is needed to keep the rows up to a day")
        with located("filter"):
            wanted = table.condition(spec.source.filter) if spec.source.filter else "true"
    days = days.widened(1, 1) if spec.slate else days
    return wanted, clock.within(days) if clock and days != Days() else "true"


def _by_experiment(frame: DataFrame, conditions: Mapping[int, Sequence[str]]) -> DataFrame:
    """Each row once for every experiment that wants it. What all of them ask is met already."""
    if len(conditions) == 1:
        return frame.selectExpr("*", f"{next(iter(conditions))} AS {_EXPERIMENT}")
    common = set.intersection(*map(set, conditions.values()))
    met = sql.Projection(f"{_EXPERIMENT}_wants")
    wants = {
        number: sql.all_of(met.add_condition(each) for each in own if each not in common)
        for number, own in conditions.items()
    }
    numbers = ", ".join(f"IF({wanted}, {number}, NULL)" for number, wanted in wants.items())
    exploded = frame.selectExpr("*", *met.columns).selectExpr(
        "*", f"explode(array({numbers})) AS {_EXPERIMENT}"
    )
    return exploded.where(f"{_EXPERIMENT} IS NOT NULL")


def _member(reading: Reading, inputs: Inputs) -> Member:
    spec, table = reading.spec, inputs.table
    with located("arm"):
        arm = table.as_written(spec.design.arm) if spec.design.arm else None
    for place, names in (("segments", sorted(spec.segments)), ("strata", spec.strata)):
        with located(place):
            for name in names:
                if not (name == ENTRY_WEEK and spec.source.time and not table.column_named(name)):
                    inputs.label(name)
    coins = placebos(inputs) if arm and not spec.unit else {}
    arm_key = None
    if arm:
        arm_key = Key(
            inputs.decisions.shared(inputs.projection.add(arm.sql), spec.design.arm), arm.type
        )
    measurer = Measurer(spec, inputs, arm, reading.plans_a_test)
    vectors = measurer.vectors()
    return Member(
        spec,
        reading.days,
        arm_key,
        inputs.labels,
        vectors,
        measurer.reward_jobs,
        coins,
        reading.as_of,
    )
