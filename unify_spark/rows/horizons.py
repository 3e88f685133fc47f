"""Where each table's days are cut, when some of a unit's totals come from stored state.

State keeps a unit's totals in three periods: the `settled` days, which no night reads again; the
`edge`, which the next night keeps and a repeated night reads again; and the `open` rest.
"""

from collections.abc import Mapping
from datetime import date
from typing import NamedTuple

from unify_spark.engine import sql

PERIODS = ("settled", "edge", "open")
ONCE = "once"


class Cuts(NamedTuple):
    """The last settled day, and the last day of the edge. None is before every day."""

    settled: date | None = None
    edge: date | None = None


class Horizon(NamedTuple):
    """Days up to `known` are not read: their totals are the `carried` periods of the state."""

    known: date | None = None
    carried: tuple[str, ...] = ()
    cuts: Cuts = Cuts()


# For each experiment's number, by the name of a table's load.
Horizons = Mapping[int, Mapping[str, Horizon]]


def horizon_of(horizons: Horizons, experiment: int, load: str) -> Horizon:
    return horizons.get(experiment, {}).get(load, Horizon())


def day_sql(day: date | None) -> str:
    return sql.date(day or date.min)


def earliest(*days: date | None) -> date | None:
    return None if None in days else min(filter(None, days))


def period_sql(cuts: Cuts) -> str:
    """The position among PERIODS of a row's `day`."""
    settled, edge = map(day_sql, cuts)
    return f"CASE WHEN day <= {settled} THEN 0 WHEN day <= {edge} THEN 1 ELSE 2 END"
