"""Groups rows into the cells of a scorecard, and brings their totals to the driver."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np
from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from unify_spark.engine import sql
from unify_spark.engine.field_limit import raised_limit
from unify_spark.errors import DataError, TooManyCellsError
from unify_spark.moments.state import Array
from unify_spark.rows.plan import Rows
from unify_spark.scan.branches import Totals, merge_totals, plan_totals
from unify_spark.scan.terms import Term, VectorTerms
from unify_spark.spec import limits
from unify_spark.tables.table import label_sql

TOTAL = -1


class Group(NamedTuple):
    """A cell as the scan sees it. `segment` is a position among the segments, or TOTAL."""

    day: date | None
    kept: bool
    arm: str | None
    segment: int
    value: str | None
    levels: tuple[str | None, ...]

    @classmethod
    def of(cls, row: Row) -> "Group":
        return cls(*row[:5], tuple(row[5]))  # type: ignore[call-arg]


_GROUP_SCHEMA = (
    "day DATE, kept BOOLEAN, arm STRING, segment INT, value STRING, levels ARRAY<STRING>"
)


@dataclass(frozen=True, eq=False)
class Collected:
    """Each term's total in each group."""

    groups: Sequence[Group]
    totals: Mapping[Term, Array]

    def in_order_of(self, groups: Sequence[Group]) -> "Collected":
        if set(groups) != set(self.groups):
            raise DataError("the source changed between two reads; pass a stable table")
        positions = {group: position for position, group in enumerate(self.groups)}
        order = [positions[group] for group in groups]
        return Collected(groups, {term: values[order] for term, values in self.totals.items()})


def collect_totals(rows: Rows, vectors: Sequence[VectorTerms], other: Sequence[Term]) -> Collected:
    """The one action. Rows are grouped by all segments at once, and those few groups are then
    added up to each segment's own, which is exact because no sum is centred yet."""
    keys = _raw_keys(rows)
    totals = plan_totals(rows.frame, keys, vectors, other, rows.is_columnar)
    labelled = _labelled(totals.frame, rows, ["branch", "sums", "maxima"])
    totals = Totals(labelled, totals.branches)
    if rows.segments:
        totals = merge_totals(totals, Group._fields)
    found = _collect(totals, Group._fields, rows)
    positions: dict[Group, int] = {}
    targets = [positions.setdefault(Group.of(row), len(positions)) for row in found]
    return Collected(list(positions), _by_term(totals, found, targets, len(positions)))


def collect_shifted(
    rows: Rows, groups: Sequence[Group], shifts: Array, vectors: Sequence[VectorTerms]
) -> Collected:
    """The same groups again, with each row joined to its group's `shifts`."""
    known = rows.frame.sparkSession.createDataFrame(
        [
            (*group[:-1], list(group.levels), i, shifts[i].tolist())
            for i, group in enumerate(groups)
        ],
        f"{_GROUP_SCHEMA}, position INT, shifts ARRAY<DOUBLE>",
    )
    known = known.toDF(*[f"known_{name}" for name in Group._fields], "position", "shifts")
    same = sql.all_of(f"group_{name} <=> known_{name}" for name in Group._fields)
    joined = rows_by_group(rows).join(F.broadcast(known), F.expr(same), "inner")
    totals = plan_totals(joined, {"position": "position"}, vectors, [], rows.is_columnar)
    found = _collect(totals, ["position"], rows)
    return Collected(groups, _by_term(totals, found, [row[0] for row in found], len(groups)))


def rows_by_group(rows: Rows) -> DataFrame:
    """Each row once for every group that it is in. A Group's columns are prefixed `group_`."""
    keys = [f"{value} AS {name}" for name, value in _raw_keys(rows).items()]
    return _labelled(rows.frame.selectExpr("*", *keys), rows, rows.frame.columns, "group_")


def _raw_keys(rows: Rows) -> dict[str, str]:
    keys = {
        "key_day": rows.day,
        "key_kept": None if rows.kept == "true" else rows.kept,
        "key_arm": rows.arm and rows.arm.column,
        **{column: rows.labels[name].column for name, column in _label_columns(rows).items()},
    }
    return {name: value for name, value in keys.items() if value}


def _label_columns(rows: Rows) -> dict[str, str]:
    return {
        name: f"key_{i}" for i, name in enumerate(dict.fromkeys([*rows.segments, *rows.levels]))
    }


def _labelled(frame: DataFrame, rows: Rows, others: Sequence[str], prefix: str = "") -> DataFrame:
    """One row for the total and one for each segment, with the columns of a Group."""
    labels = {n: label_sql(key, rows.labels[n].type) for n, key in _label_columns(rows).items()}
    breakdowns = [f"{TOTAL}, {sql.NULL_STRING}"]
    breakdowns += [f"{i}, {labels[name]}" for i, name in enumerate(rows.segments)]
    structs = ", ".join(f"struct({pair})" for pair in breakdowns)
    return frame.selectExpr(
        f"{'key_day' if rows.day else 'CAST(NULL AS DATE)'} AS {prefix}day",
        f"{'true' if rows.kept == 'true' else 'key_kept'} AS {prefix}kept",
        f"{label_sql('key_arm', rows.arm.type) if rows.arm else sql.NULL_STRING} AS {prefix}arm",
        f"inline(array({structs})) AS ({prefix}segment, {prefix}value)",
        f"{sql.string_array([labels[name] for name in rows.levels])} AS {prefix}levels",
        *others,
    )


def _collect(totals: Totals, keys: Sequence[str], rows: Rows) -> list[Row]:
    numbers = sum(len(branch.sums) + len(branch.maxima) for branch in totals.branches)
    most_groups = limits.MAX_COLLECTED_NUMBERS // numbers
    if not rows.day:
        most_groups = min(most_groups, limits.MAX_CELLS)
    most_rows = most_groups * len(totals.branches)
    limit = raised_limit(rows.frame.sparkSession) if totals.needs_raised_limit else nullcontext()
    with limit, rows.guards.explained():
        found = (
            totals.frame.select(*keys, "branch", "sums", "maxima").limit(most_rows + 1).collect()
        )
    # An aggregate with no keys gives a row of nulls when there are no rows.
    found = [row for row in found if any(total is not None for total in row["sums"])]
    if len(found) > most_rows:
        raise _too_many(most_groups, [Group.of(row) for row in found], rows)
    return found


def _too_many(limit: int, groups: Sequence[Group], rows: Rows) -> TooManyCellsError:
    sizes = {"arm": len({group.arm for group in groups})}
    for i, name in enumerate(rows.segments):
        sizes[f"segment {name!r}"] = len({g.value for g in groups if g.segment == i})
    for i, name in enumerate(rows.levels):
        sizes[f"covariate {name!r}"] = len({group.levels[i] for group in groups})
    widest = max(sizes, key=lambda name: sizes[name])
    return TooManyCellsError(
        f"more than {limit:,} cells (arms times segment values), the limit for these metrics: "
        f"{widest} has at least {sizes[widest]:,} values; is it an identifier?"
    )


def _by_term(
    totals: Totals, found: Sequence[Row], targets: Sequence[int], size: int
) -> dict[Term, Array]:
    rows_of: list[list[int]] = [[] for _ in totals.branches]
    for position, row in enumerate(found):
        rows_of[row[-3]].append(position)
    by_term: dict[Term, Array] = {}
    for branch, positions in zip(totals.branches, rows_of, strict=True):
        for terms, column, merge in ((branch.sums, -2, np.add), (branch.maxima, -1, np.maximum)):
            values = np.array([found[i][column][: len(terms)] for i in positions], float)
            merged = np.zeros((size, len(terms)))
            with np.errstate(invalid="ignore"):
                merge.at(
                    merged,
                    np.array([targets[i] for i in positions], int),
                    values.reshape(len(positions), len(terms)),
                )
            by_term |= dict(zip(terms, merged.T, strict=True))
    return by_term
