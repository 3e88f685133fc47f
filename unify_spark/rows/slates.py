"""How a source's rows become decisions: one each, or one for each slate."""

from collections.abc import Mapping, Sequence

from pyspark.sql import DataFrame

from unify_spark.engine import sql
from unify_spark.engine.frames import aggregate
from unify_spark.engine.guards import Guard, Guards
from unify_spark.tables.clock import DAY_MICROS, Days


class Decisions:
    """Each method turns SQL for a row into SQL for its decision, which here is the row itself."""

    def total(self, value: str) -> str:
        """Missing only if it is on every row."""
        return value

    def whole_total(self, value: str) -> str:
        """Missing if it is on any row."""
        return value

    def mean(self, value: str) -> str:
        return value

    def shared(self, value: str, text: str | None = None) -> str:
        """If the spec's `text` is given, rows that disagree stop the job."""
        return value


class Slates(Decisions):
    def __init__(self, text: str) -> None:
        self._text = text
        self._aggregates = sql.Projection("slate_value")
        self._faults: dict[str, tuple[str, str]] = {}

    def total(self, value: str) -> str:
        return self._aggregates.add(f"sum(nanvl({value}, NULL))")

    def whole_total(self, value: str) -> str:
        return self._aggregates.add(f"sum(coalesce({value}, double('NaN')))")

    def mean(self, value: str) -> str:
        return self._aggregates.add(f"avg(nanvl({value}, NULL))")

    def shared(self, value: str, text: str | None = None) -> str:
        least = self._aggregates.add(f"min({value})")
        if text:
            differs = f"{least} != {self._aggregates.add(f'max({value})')}"
            self._faults[differs] = (f"with several values of {text!r}", "it must be the slate's")
        return least

    def grouped(self, rows: DataFrame, guards: Guards, days: Mapping[int, Days]) -> DataFrame:
        """A slate belongs to the day of its first row. So that midnight cuts none in two, `rows`
        reach a day beyond each experiment's `days` at both ends."""
        columns = rows.columns
        keys = [name for name in ("experiment", "unit", "slate") if name in columns]
        aggregates, faults = self._aggregates.columns, dict(self._faults)
        if "day" in columns:
            aggregates += ["min(instant) AS began", "max(instant) AS ended", "min(day) AS began_on"]
            faults[f"ended - began > {DAY_MICROS}L"] = (
                "with rows more than a day apart",
                "if identifiers are used again, add the day or the session to slate",
            )
        slates = aggregate(rows, keys, aggregates)
        checked = self._checked(slates, guards, faults)
        if "day" not in columns:
            return checked
        dated = checked.selectExpr("*", "began AS instant", "began_on AS day")
        return dated.where(sql.pick("experiment", {n: _holds(own) for n, own in days.items()}))

    def _checked(
        self, slates: DataFrame, guards: Guards, faults: Mapping[str, Sequence[str]]
    ) -> DataFrame:
        if not faults:
            return slates
        subject = f"slate {self._text!r}"
        raise_error = guards.add(
            *[
                Guard(slates, fault, subject, problem, "slate", advice, "slate")
                for fault, (problem, advice) in faults.items()
            ]
        )
        return slates.where(f"IF({sql.any_of(faults)}, {raise_error}, 0D) = 0D")


def _holds(days: Days) -> str:
    ends = ((">=", days.first), ("<=", days.last))
    within = sql.all_of(f"day {sign} {sql.date(day)}" for sign, day in ends if day)
    return f"(day IS NULL OR {within})"
