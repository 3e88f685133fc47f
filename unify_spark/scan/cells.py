"""Groups rows into the cells of a scorecard, and brings their totals to the driver."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from datetime import date
from typing import NamedTuple

import numpy as np
from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from unify_spark.engine import sql
from unify_spark.engine.workarounds import raised_field_limit
from unify_spark.errors import DataError, TooManyCellsError
from unify_spark.moments.state import Array
from unify_spark.rows.plan import Rows
from unify_spark.scan.branches import Aggregation, merge_totals, plan_totals
from unify_spark.scan.terms import ROWS, Term, VectorTerms
from unify_spark.spec import limits
from unify_spark.tables.table import label_sql

# In place of a segment's position: all rows, and the rows that entered on one day.
TOTAL, ENTRIES = -1, -2
MOST_ENTRIES = 200_000


_log = logging.getLogger(__name__)


class GroupKey(NamedTuple):
    """What the rows of one group share. `segment` is a position among the segments, or TOTAL."""

    experiment: int
    day: date | None
    kept: bool
    arm: str | None
    segment: int
    value: str | None
    levels: tuple[str | None, ...]
    stratum: tuple[str | None, ...]

    @classmethod
    def of(cls, row: Row) -> "GroupKey":
        return cls._make([*row[:6], tuple(row[6]), tuple(row[7])])


_GROUP_SCHEMA = (
    "experiment INT, day DATE, kept BOOLEAN, arm STRING, segment INT, value STRING, "
    "levels ARRAY<STRING>, stratum ARRAY<STRING>"
)


@dataclass(frozen=True, eq=False)
class Collected:
    """Each term's total in each group, and the rows in each group of ENTRIES."""

    groups: Sequence[GroupKey]
    totals: Mapping[Term, Array]
    entries: Mapping[GroupKey, int] = field(default_factory=dict)

    def in_order_of(self, groups: Sequence[GroupKey]) -> "Collected":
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
    totals = Aggregation(labelled, totals.branches)
    if rows.segments or rows.entry_day:
        totals = merge_totals(totals, GroupKey._fields)
    found = _collect(
        _entries_as_counts(totals) if rows.entry_day else totals, GroupKey._fields, rows
    )
    entries = {GroupKey.of(row): int(row["sums"][0]) for row in found if row["segment"] == ENTRIES}
    if len(entries) > MOST_ENTRIES:
        _log.warning("there are too many strata and days to check that the split stayed the same")
        return collect_totals(replace(rows, entry_day=None), vectors, other)
    found = [row for row in found if row["segment"] != ENTRIES]
    positions: dict[GroupKey, int] = {}
    targets = [positions.setdefault(GroupKey.of(row), len(positions)) for row in found]
    return Collected(list(positions), _by_term(totals, found, targets, len(positions)), entries)


def _entries_as_counts(totals: Aggregation) -> Aggregation:
    """Of a day's sums only the count is wanted, which keeps many days cheap to collect."""
    number, branch = next((i, b) for i, b in enumerate(totals.branches) if ROWS in b.sums)
    is_cell = f"segment != {ENTRIES}"
    frame = totals.frame.where(f"{is_cell} OR branch = {number}").selectExpr(
        *GroupKey._fields,
        "branch",
        f"IF({is_cell}, sums, array(sums[{branch.sums.index(ROWS)}])) AS sums",
        f"IF({is_cell}, maxima, NULL) AS maxima",
    )
    return Aggregation(frame, totals.branches)


def collect_shifted(
    rows: Rows, groups: Sequence[GroupKey], shifts: Array, vectors: Sequence[VectorTerms]
) -> Collected:
    """The same groups again, with each row joined to its group's `shifts`."""
    known = rows.frame.sparkSession.createDataFrame(
        [
            (*group[:-2], list(group.levels), list(group.stratum), i, shifts[i].tolist())
            for i, group in enumerate(groups)
        ],
        f"{_GROUP_SCHEMA}, position INT, shifts ARRAY<DOUBLE>",
    )
    known = known.toDF(*[f"known_{name}" for name in GroupKey._fields], "position", "shifts")
    same = sql.all_of(f"group_{name} <=> known_{name}" for name in GroupKey._fields)
    joined = rows_by_group(rows).join(F.broadcast(known), F.expr(same), "inner")
    totals = plan_totals(joined, {"position": "position"}, vectors, [], rows.is_columnar)
    found = _collect(totals, ["position"], rows)
    return Collected(groups, _by_term(totals, found, [row[0] for row in found], len(groups)))


def rows_by_group(rows: Rows) -> DataFrame:
    """Each row once for every group that it is in. A GroupKey's columns are prefixed `group_`."""
    rows = replace(rows, entry_day=None)
    keys = [f"{value} AS {name}" for name, value in _raw_keys(rows).items()]
    return _labelled(rows.frame.selectExpr("*", *keys), rows, rows.frame.columns, "group_")


def _raw_keys(rows: Rows) -> dict[str, str]:
    keys = {
        "key_experiment": rows.experiment if rows.used_by else None,
        "key_day": rows.day,
        "key_entry_day": rows.entry_day,
        "key_kept": None if rows.kept == "true" else rows.kept,
        "key_arm": rows.arm and rows.arm.column,
        **{column: rows.labels[name].column for name, column in _label_columns(rows).items()},
    }
    return {name: value for name, value in keys.items() if value}


def _label_columns(rows: Rows) -> dict[str, str]:
    return {
        name: f"key_{i}"
        for i, name in enumerate(dict.fromkeys([*rows.segments, *rows.levels, *rows.strata]))
    }


def _labelled(frame: DataFrame, rows: Rows, others: Sequence[str], prefix: str = "") -> DataFrame:
    """One row for the total and one for each segment, with the columns of a GroupKey."""
    labels = {n: label_sql(key, rows.labels[n].type) for n, key in _label_columns(rows).items()}
    levels = sql.string_array([labels[name] for name in rows.levels])
    breakdowns = [(TOTAL, sql.NULL_STRING, levels)]
    breakdowns += [(i, labels[name], levels) for i, name in enumerate(rows.segments)]
    if rows.entry_day:
        breakdowns.append((ENTRIES, "CAST(key_entry_day AS STRING)", sql.string_array([])))
    structs = ", ".join(
        f"named_struct('segment', {segment}, 'value', {value}, 'levels', {own_levels})"
        for segment, value, own_levels in breakdowns
    )
    return frame.selectExpr(
        f"{'key_experiment' if rows.used_by else rows.experiment or '0'} AS {prefix}experiment",
        f"{'key_day' if rows.day else 'CAST(NULL AS DATE)'} AS {prefix}day",
        f"{'true' if rows.kept == 'true' else 'key_kept'} AS {prefix}kept",
        f"{label_sql('key_arm', rows.arm.type) if rows.arm else sql.NULL_STRING} AS {prefix}arm",
        f"inline(array({structs})) AS ({prefix}segment, {prefix}value, {prefix}levels)",
        f"{sql.string_array([labels[name] for name in rows.strata])} AS {prefix}stratum",
        *others,
    )


def _collect(totals: Aggregation, keys: Sequence[str], rows: Rows) -> list[Row]:
    numbers = sum(len(branch.sums) + len(branch.maxima) for branch in totals.branches)
    most_groups = limits.MAX_COLLECTED_NUMBERS // numbers
    if not rows.day:
        experiments = len({number for own in rows.used_by.values() for number in own})
        most_groups = min(most_groups, limits.MAX_CELLS * max(experiments, 1))
    most_rows = most_groups * len(totals.branches)
    spare = MOST_ENTRIES if rows.entry_day and "segment" in keys else 0
    spark = rows.frame.sparkSession
    limit = raised_field_limit(spark) if totals.needs_raised_limit else nullcontext()
    with limit, rows.guards.explained():
        found = (
            totals.frame.select(*keys, "branch", "sums", "maxima")
            .limit(most_rows + spare + 1)
            .collect()
        )
    # An aggregate with no keys gives a row of nulls when there are no rows.
    found = [row for row in found if any(total is not None for total in row["sums"])]
    cells = [row for row in found if not spare or row["segment"] != ENTRIES]
    if len(cells) > most_rows:
        raise _too_many(most_groups, [GroupKey.of(row) for row in cells], rows)
    return found


def _too_many(limit: int, groups: Sequence[GroupKey], rows: Rows) -> TooManyCellsError:
    sizes = {"arm": len({group.arm for group in groups})}
    for i, name in enumerate(rows.segments):
        sizes[f"segment {name!r}"] = len({g.value for g in groups if g.segment == i})
    for i, name in enumerate(rows.levels):
        sizes[f"covariate {name!r}"] = len({group.levels[i] for group in groups})
    if (strata := len({group.stratum for group in groups})) > max(sizes.values()):
        return TooManyCellsError(
            f"more than {limit:,} cells, the limit for these metrics: there are at least "
            f"{strata:,} strata; merge those that had the same chances of each arm, or drop strata "
            "if all had, which leaves the estimate right and its interval a little wide"
        )
    widest = max(sizes, key=lambda name: sizes[name])
    return TooManyCellsError(
        f"more than {limit:,} cells (arms times segment values), the limit for these metrics: "
        f"{widest} has at least {sizes[widest]:,} values; is it an identifier?"
    )


def _by_term(
    totals: Aggregation, found: Sequence[Row], targets: Sequence[int], size: int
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
