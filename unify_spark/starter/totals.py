"""Recognises a table that holds each arm's totals, and not rows."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from unify_spark.engine import sql
from unify_spark.errors import DataError
from unify_spark.starter.columns import Column

_METRIC = "metrics?|kpi|measure|outcome|indicator|goal"
_COUNT = (
    "n|count|size|users|units|visitors|customers|participants|subjects|samples?|obs|observations"
    "|sessions|exposures|impressions|trials"
)
_MEAN = "mean|average|avg"
_SUCCESSES = "success(es)?|conversions|converted|converters|hits|clicks|purchases|buyers|events"
# An error comes before a deviation, since std_error is named like both.
_VARIANCES = {
    "variance|var": "{spread}",
    "se|sem|stderr|(std|standard) err(or)?": "{n} * pow({spread}, 2)",
    "sd|std|stdev|stddev|deviation|sigma": "pow({spread}, 2)",
    "spread": "{spread}",
}
_FEWEST_UNITS = 30


class Totals(NamedTuple):
    """`keys` are those of `summaries`, and `labels` the columns that tell a metric's rows apart."""

    keys: dict[str, str]
    labels: list[Column]


def find_totals(columns: Sequence[Column]) -> Totals | None:
    numbers = [column for column in columns if column.kind == "number"]
    taken: list[Column] = []

    def take(pattern: str) -> Column | None:
        found = [c for c in numbers if c not in taken and c.is_named(pattern)][:1]
        taken.extend(found)
        return found[0] if found else None

    spread, formula = next(
        ((found, formula) for name, formula in _VARIANCES.items() if (found := take(name))),
        (None, ""),
    )
    mean, successes, count = take(_MEAN), take(_SUCCESSES), take(_COUNT)
    if not count or not (mean or successes):
        return None
    labels = [c for c in columns if c not in taken and c.counts and _is_label(c)]
    metric = next((c for c in labels if c.kind == "text" and c.is_named(_METRIC)), None)
    is_large = (count.largest or 0) >= _FEWEST_UNITS or bool(mean and spread)
    if not is_large or not _identify_rows(labels, count.counts.total()):
        return None
    if mean and spread:
        variance = formula.format(n=_in_sql(count), spread=_in_sql(spread))
        figures = {
            "mean": mean.name,
            "variance": spread.name if formula == "{spread}" else variance,
        }
    elif successes and (successes.largest or 0) <= (count.largest or 0):
        figures = {"successes": successes.name}
    elif metric:
        raise DataError(
            "this looks like a table of totals, but no column is a variance, a standard deviation, "
            "a standard error or a count of successes, and an interval needs one"
        )
    else:
        return None
    name = metric.name if metric else sql.string(next(iter(figures.values())))
    others = [column for column in labels if column is not metric]
    return Totals({"metric": name, "n": count.name, **figures}, others)


def _is_label(column: Column) -> bool:
    """A number labels rows only if it is a small whole one that repeats, or a flag."""
    if column.kind != "number":
        return True
    is_small = all(re.fullmatch(r"\d|true|false", label.lower()) for label in column.counts)
    return is_small and len(set(column.counts.values())) == 1


def _identify_rows(labels: Sequence[Column], rows: int) -> bool:
    """Whether the labels could tell all rows apart, with none that is a row's own identifier."""
    sizes = [len(column.counts) for column in labels]
    return rows <= math.prod(sizes) and (rows < _FEWEST_UNITS or max(sizes) <= 0.6 * rows)


def _in_sql(column: Column) -> str:
    return (
        column.name if re.fullmatch(r"[A-Za-z_]\w*", column.name) else sql.identifier(column.name)
    )
