"""Which of a table's days come from stored state, and which are read.

State keeps a unit's totals in three periods. After the night of 31 March with a look-back of 3
days, `settled` ends on 27 March, and no night reads it again. `edge` is 28 March, which a repeat of
this night reads again and the next night does not. `open` is the rest.
"""

from collections.abc import Mapping
from datetime import date
from typing import NamedTuple

from unify_spark.engine import sql

PERIODS = ("settled", "edge", "open")
ONCE = "once"


class Watermarks(NamedTuple):
    """The last day that has settled, and the last that will have by the next night. None is before
    every day."""

    settled: date | None = None
    settling: date | None = None


class Horizon(NamedTuple):
    """Days up to `known` are not read: their totals are the `carried` periods of the state."""

    known: date | None = None
    carried: tuple[str, ...] = ()
    watermarks: Watermarks = Watermarks()


# For each experiment's number, by the name of a table's load.
Horizons = Mapping[int, Mapping[str, Horizon]]


def horizon_of(horizons: Horizons, experiment: int, load: str) -> Horizon:
    return horizons.get(experiment, {}).get(load, Horizon())


def day_sql(day: date | None) -> str:
    return sql.date(day or date.min)


def earliest(*days: date | None) -> date | None:
    return None if None in days else min(filter(None, days))


def period_sql(watermarks: Watermarks) -> str:
    """The position among PERIODS of a row's `day`."""
    settled, settling = map(day_sql, watermarks)
    return f"CASE WHEN day <= {settled} THEN 0 WHEN day <= {settling} THEN 1 ELSE 2 END"
