"""Notices rows that change between the passes of a run, where no version can be pinned."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from pyspark.sql import DataFrame, types

from unify_spark.engine import sql
from unify_spark.engine.locations import local_path
from unify_spark.engine.plans import reads_fixed_files
from unify_spark.errors import DataError

# A sum of doubles depends a little on the order of its terms.
_TOLERANCE = 1e-9
_FLOATING = (types.DoubleType, types.FloatType)


@dataclass(frozen=True)
class Digest:
    """`exact` counts and hashes the rows. `sums` weighs each double by its row's hash."""

    exact: tuple[int, int]
    sums: Sequence[float]
    sizes: Sequence[float]

    @classmethod
    def of(cls, frame: DataFrame) -> "Digest":
        hashed, doubles = ["0"], list[str]()
        for column in frame.schema:
            name, kind = sql.identifier(column.name), column.dataType
            if isinstance(kind, _FLOATING):
                is_finite = f"coalesce(abs({name}) < double('Infinity'), false)"
                hashed.append(is_finite)
                doubles.append(f"IF({is_finite}, double({name}), 0D) AS value{len(doubles)}")
            elif isinstance(kind, types.AtomicType):
                hashed += [name, f"{name} IS NULL"]
        rows = frame.selectExpr(f"pmod(xxhash64({', '.join(hashed)}), 1000003) AS mark", *doubles)
        values = rows.columns[1:]
        sums = sql.doubles([f"coalesce(sum({v} * (1D + mark * 1e-6D)), 0D)" for v in values])
        sizes = sql.doubles([f"coalesce(sum(abs({v})), 0D)" for v in values])
        totals = ["count(1)", "sum(mark)", f"{sums} AS sums", f"{sizes} AS sizes"]
        found = rows.selectExpr(*totals).collect()[0]
        return cls((found[0], found[1]), found["sums"], found["sizes"])

    def matches(self, other: "Digest") -> bool:
        return self.exact == other.exact and all(
            not math.isfinite(size) or abs(mine - theirs) <= _TOLERANCE * size
            for mine, theirs, size in zip(self.sums, other.sums, self.sizes, strict=True)
        )


class _Unpinned:
    def __init__(self, frame: DataFrame) -> None:
        self._frame, self._opened = frame, time.time_ns()

    @cached_property
    def is_fixed(self) -> bool:
        return reads_fixed_files(self._frame)

    def was_written_over(self) -> bool:
        """Spark notices a listed file that has gone, but not one that has new contents."""
        paths = filter(None, map(local_path, self._frame.inputFiles()))
        return any(self._opened < path.stat().st_mtime_ns <= time.time_ns() for path in paths)


@dataclass
class Changes:
    """A run of one pass pays nothing for this."""

    _tables: dict[str, _Unpinned] = field(default_factory=dict)
    _is_watching: bool = False
    _digested: tuple[DataFrame, Digest] | None = None

    def add(self, name: str, frame: DataFrame) -> None:
        """Register a table that is read at no fixed version."""
        self._tables[name] = _Unpinned(frame)

    def watch(self, rows: DataFrame) -> bool:
        """Call when these rows need several passes. True if it has just read them for a digest,
        in which case earlier passes are not covered."""
        self._is_watching = True
        if self._digested or all(table.is_fixed for table in self._tables.values()):
            return False
        self._digested = rows, Digest.of(rows)
        return True

    def confirm(self) -> None:
        """Call after the last pass. Raises if what was watched has changed."""
        tables, digested = self._tables.items() if self._is_watching else (), self._digested
        self.forget()
        changed = [name for name, table in tables if table.is_fixed and table.was_written_over()]
        if digested and not digested[1].matches(Digest.of(digested[0])):
            changed += [name for name, table in tables if not table.is_fixed]
        if changed:
            raise DataError(
                f"the rows of {' or '.join(changed)} changed between two reads of one run; run it "
                "again, or name a Delta or Iceberg table in the spec, which is read at one version"
            )

    def forget(self) -> None:
        self._is_watching, self._digested = False, None
