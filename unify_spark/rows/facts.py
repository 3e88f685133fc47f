"""Fact tables' events, attributed to exposed units. All experiments share one read of a table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import NamedTuple, cast

from pyspark.sql import DataFrame

from unify_spark.engine import sql
from unify_spark.engine.frames import aggregate, union_all
from unify_spark.moments import features
from unify_spark.rows.inputs import Inputs
from unify_spark.rows.measures import is_missing, outcome_values
from unify_spark.rows.unit_totals import SOURCE_TABLE, Accumulator, total_of
from unify_spark.spec import Fact, Metric, Spec
from unify_spark.spec.values import located
from unify_spark.tables.catalog import Catalog
from unify_spark.tables.clock import DAY_MICROS, Clock, Days, read_clock
from unify_spark.tables.table import Table, label_sql


class Period(NamedTuple):
    """The days after first exposure (None for all of them), or the days before it."""

    before: bool
    days: int | None


class FactValue(NamedTuple):
    """One feature or tally of a metric's events. Equal definitions are computed once."""

    outcome: str
    denominator: str | None
    missing: str
    where: str | None
    name: str
    period: Period


@dataclass(frozen=True)
class FactTable:
    """What makes two facts one read. Their filters may differ."""

    path: str | None
    table: str | None
    format: str | None
    options: tuple[tuple[str, str], ...]
    time: str | None
    partition: str | None
    unit: str
    zone: str
    frame_name: str | None

    @property
    def described(self) -> str:
        return self.path or self.table or self.frame_name or "fact"

    def open(self, catalog: Catalog) -> tuple[Table, Clock]:
        fact = Fact(
            path=self.path,
            table=self.table,
            format=self.format,
            options=dict(self.options),
            time=self.time,
            partition=self.partition,
        )
        table = catalog.open(fact, self.frame_name, zone=self.zone)
        return table, read_clock(table, fact, self.zone)


def fact_table_of(spec: Spec, metric: Metric) -> FactTable:
    fact = spec.fact_of(metric)
    assert fact is not None
    return FactTable(
        fact.path,
        fact.table,
        fact.format,
        tuple(sorted(fact.options.items())),
        fact.time,
        fact.partition,
        fact.unit or spec.unit or "",
        spec.timezone,
        None if fact.location else str(metric.fact),
    )


class Reader(NamedTuple):
    """An experiment's use of a fact table. `exposures` is its totals of the source, whole."""

    experiment: str
    exposures: DataFrame
    days: Days
    table_number: int
    accumulators: Sequence[Accumulator]


def fact_totals(
    fact: FactTable, readers: Sequence[Reader], catalog: Catalog, by_day: bool
) -> DataFrame:
    """The readers' totals for one fact table, with an `experiment` column in front."""
    accumulators = list(
        dict.fromkeys(accumulator for reader in readers for accumulator in reader.accumulators)
    )
    values = list(dict.fromkeys(cast(FactValue, accumulator.value) for accumulator in accumulators))
    with located(f"fact {fact.described}"):
        table, clock = fact.open(catalog)
        events, value_sql = _events(fact, table, clock, values, _days_to_read(readers))
    entries = union_all([_entries(r, i, fact) for i, r in enumerate(readers)])
    periods = {value.period: _in_period(value.period, clock) for value in values}
    counted = events.join(entries, "unit", "inner").where(
        f"day IS NULL OR {sql.any_of(periods.values())}"
    )
    totals = {
        accumulator: total_of(accumulator, f"IF({periods[value.period]}, {value_sql[value]}, NULL)")
        for accumulator in accumulators
        for value in [cast(FactValue, accumulator.value)]
    }
    names = {accumulator: f"total{i}" for i, accumulator in enumerate(accumulators)}
    # An event before exposure is booked on the day of exposure, which is when it starts to count.
    day = "IF(day < entry_day, entry_day, day)" if by_day else "CAST(NULL AS DATE)"
    grouped = aggregate(
        counted,
        ["reader", "IF(day IS NULL, NULL, unit) AS unit_key", f"{day} AS booked"],
        [
            "count(1) AS row_count",
            *[f"{totals[accumulator]} AS {names[accumulator]}" for accumulator in accumulators],
        ],
    )

    own_totals = [
        sql.doubles([names[accumulator] for accumulator in reader.accumulators])
        for reader in readers
    ]

    def by_reader(choices: Sequence[str]) -> str:
        return sql.case("reader", {str(i): choice for i, choice in enumerate(choices)})

    return grouped.selectExpr(
        f"{by_reader([sql.string(reader.experiment) for reader in readers])} AS experiment",
        "unit_key AS unit",
        "booked AS day",
        f"{by_reader([str(reader.table_number) for reader in readers])} AS part",
        "IF(unit_key IS NULL, 'missing_time', NULL) AS skipped",
        f"{sql.NULL_STRING} AS arm",
        "CAST(NULL AS BIGINT) AS entered",
        "CAST(NULL AS ARRAY<STRING>) AS labels",
        "row_count",
        f"{by_reader(own_totals)} AS totals",
    )


def with_pre_periods(days: Days, accumulators: Sequence[Accumulator]) -> Days:
    """The days, and before them the longest pre-period of a unit that enters in them."""
    periods = [cast(FactValue, accumulator.value).period for accumulator in accumulators]
    # One more day allows for a period of 24-hour days that spans a change of the clocks.
    return days.widened(max([(p.days or 0) + 1 for p in periods if p.before], default=0))


def _days_to_read(readers: Sequence[Reader]) -> Days:
    ranges = [with_pre_periods(reader.days, reader.accumulators) for reader in readers]
    firsts, lasts = ([day for day in ends if day] for ends in zip(*ranges, strict=True))
    return Days(
        min(firsts) if len(firsts) == len(ranges) else None,
        max(lasts) if len(lasts) == len(ranges) else None,
    )


def _events(
    fact: FactTable, table: Table, clock: Clock, values: Sequence[FactValue], days: Days
) -> tuple[DataFrame, dict[FactValue, str]]:
    with located("filter"):
        filters = {value.where: value.where and table.condition(value.where) for value in values}
    table = table.where(clock.within(days))
    table = table.where(sql.any_of(condition or "true" for condition in filters.values()))
    projection = sql.Projection("input")
    inputs = {
        text: Inputs(table.where(condition) if condition else table, True, projection)
        for text, condition in filters.items()
    }
    value_sql = {}
    for value in values:
        condition = filters[value.where]
        metric = replace(_BLANK, **{key: getattr(value, key) for key in _METRIC_KEYS})
        outcomes = outcome_values(metric, inputs[value.where], condition)
        matches = projection.add(condition or "true")
        lacking = is_missing(outcomes[features.OUTCOME])
        value_sql[value] = (
            outcomes.get(value.name)
            or {
                features.EVENTS: f"IF({matches}, 1D, 0D)",
                features.MISSING: f"IF({matches} AND {lacking}, 1D, 0D)",
            }[value.name]
        )
    with located("unit"):
        unit = table.as_written(fact.unit)
    events = table.frame.selectExpr(
        f"{label_sql(unit.sql, unit.type)} AS unit",
        f"{clock.instant} AS instant",
        f"{clock.day} AS day",
        *projection.columns,
    )
    return events, value_sql


_BLANK = Metric(name="events", outcome="1")
_METRIC_KEYS = ("outcome", "denominator", "missing")


def _entries(reader: Reader, position: int, fact: FactTable) -> DataFrame:
    exposed = reader.exposures.where(f"part = {SOURCE_TABLE} AND skipped IS NULL")
    entry = Clock("timestamp_micros(entered)", "TIMESTAMP", fact.zone)
    return aggregate(exposed, ["unit"], ["min(entered) AS entered"]).selectExpr(
        "unit",
        "entered",
        f"{entry.day} AS entry_day",
        f"{position} AS reader",
        f"{sql.date(reader.days.first or date(1, 1, 1))} AS first_day",
        f"{sql.date(reader.days.last or date(9999, 12, 31))} AS last_day",
    )


def _in_period(period: Period, clock: Clock) -> str:
    """An event with only a date counts as after exposure on the day of exposure."""
    elapsed, day_length = "(instant - entered)", DAY_MICROS
    if clock.kind == "DATE":
        elapsed, day_length = "datediff(day, entry_day)", 1
    length = (period.days or 0) * day_length
    if period.before:
        return f"entry_day >= first_day AND {elapsed} < 0 AND {elapsed} >= -{length}L"
    limit = f" AND {elapsed} < {length}L" if period.days else ""
    return f"day BETWEEN first_day AND last_day AND {elapsed} >= 0{limit}"
