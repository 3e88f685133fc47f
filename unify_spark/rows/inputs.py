"""The numbers that a spec names, read from a table with the rules for missing and bad values."""

import copy
from collections.abc import Sequence

from unify_spark.engine import sql
from unify_spark.engine.guards import Guard
from unify_spark.rows.plan import Key
from unify_spark.rows.slates import Decisions
from unify_spark.tables.table import Table, label_sql

# Probabilities that were summed or rounded may pass 1 by a hair.
_ONE = "1.000001D"


def hash_of(text: str) -> str:
    return f"IF({text} IS NULL, NULL, CAST(shiftright(xxhash64({text}), 11) AS DOUBLE))"


class Inputs:
    """Collects columns to select from the table; each method gives such a column's name.

    With `eager`, an infinite value stops the job. Otherwise it is left to show in the sums, which
    costs nothing per row, and its guard is `deferred` until then. `steps` names what is worked out
    from the columns of a whole decision, on every row.
    """

    def __init__(self, table: Table, eager: bool, projection: sql.Projection) -> None:
        self.table = table
        self.projection = projection
        self.steps = sql.Steps(f"{projection.prefix}step")
        self.columns_read: set[str] = set()
        self.deferred: list[Guard] = []
        self.labels: dict[str, Key] = {}
        self.decisions = Decisions()
        self._eager = eager
        self._checked: dict[tuple[str, str], tuple[str, frozenset[str]]] = {}

    def with_no_labels(self) -> "Inputs":
        """For another experiment on the same table. What has been worked out is shared."""
        other = copy.copy(self)
        other.labels, other.columns_read = {}, set()
        return other

    def number(self, text: str, missing: str = "drop", where: str | None = None) -> str:
        """Null or NaN where the value is missing, or where the row fails `where`."""
        value = self._remember(text, missing)
        return self.projection.add(f"IF({where}, {value}, NULL)" if where else value)

    def hashed(self, text: str, where: str | None = None) -> str:
        """A double that stands for a number or a text, in 53 bits."""
        field = self.table.as_written(text)
        value = hash_of(label_sql(field.sql, field.type))
        return self.projection.add(f"IF({where}, {value}, NULL)" if where else value)

    def label(self, text: str) -> Key:
        if text not in self.labels:
            field = self.table.as_written(text)
            column = self.decisions.shared(self.projection.add(field.sql), text)
            self.labels[text] = Key(column, field.type)
        return self.labels[text]

    def by_kind(self, texts: Sequence[str]) -> tuple[dict[str, str], list[str]]:
        """The numeric fields with their columns, and the categorical ones, now among `labels`."""
        categories = [text for text in texts if self.table.is_categorical(text)]
        for text in categories:
            self.label(text)
        numbers = [text for text in texts if text not in categories]
        return {text: self.decisions.mean(self.number(text)) for text in numbers}, categories

    def propensity(self, text: str) -> str:
        return self.projection.add(self._remember(text, "propensity"))

    def probability(self, text: str, where: str | None = None) -> str:
        """Rows that fail `where` are not checked, and have probability 0."""
        value = self._remember(text, "probability")
        return self.projection.add(f"IF({where}, {value}, 0D)" if where else value)

    def _remember(self, text: str, rule: str) -> str:
        if (text, rule) not in self._checked:
            field = self.table.number(text)
            if rule in ("propensity", "probability"):
                checked = self._in_unit_interval(text, field.sql, rule == "propensity")
            else:
                checked = self._finite(text, field.sql, rule)
            self._checked[text, rule] = checked, field.columns
        checked, columns = self._checked[text, rule]
        self.columns_read |= columns
        return checked

    def _finite(self, text: str, value: str, missing: str) -> str:
        infinite = f"abs({value}) = double('Infinity')"
        guard = Guard(self.table.frame, infinite, f"column {text!r}", "with an infinite value")
        if self._eager:
            value = f"IF({infinite}, {self.table.guards.add(guard)}, {value})"
        else:
            self.deferred.append(guard)
        if missing == "zero":
            return f"coalesce(nanvl({value}, 0D), 0D)"
        if missing == "error":
            absent = f"nanvl({value}, NULL) IS NULL"
            problem = "with no value, and the metric has missing: error"
            raise_error = self.table.guard(absent, f"column {text!r}", problem)
            return f"coalesce(nanvl({value}, NULL), {raise_error})"
        return value

    def _in_unit_interval(self, text: str, value: str, is_propensity: bool) -> str:
        faults = {
            f"nanvl({value}, NULL) IS NULL": ("with no value", "was it logged for every decision?"),
            f"{value} < 0": ("below 0", "if it is a log-probability, write exp(...)"),
            f"nanvl({value}, NULL) > {_ONE}": (
                "above 1",
                "is it a percentage, a score or a weight?",
            ),
        }
        if is_propensity:
            cause = "a logged action cannot have had no chance; was the value rounded or defaulted?"
            faults[f"{value} = 0"] = ("equal to 0", cause)
        subject = f"{'propensity' if is_propensity else 'policy probability'} {text!r}"
        guards = [
            Guard(self.table.frame, fault, subject, problem, advice=advice)
            for fault, (problem, advice) in faults.items()
        ]
        valid = f"{value} {'>' if is_propensity else '>='} 0 AND {value} <= {_ONE}"
        return f"IF({valid}, {value}, {self.table.guards.add(*guards)})"
