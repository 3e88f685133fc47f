"""Which days a night must read, given what is stored. No Spark."""

from datetime import date, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from unify_spark.spec import Spec


class Request(NamedTuple):
    """Publish `as_of`, or every day from `since` to it."""

    as_of: date
    since: date | None = None
    rebuild: bool = False

    @property
    def dates(self) -> list[date]:
        first = self.since or self.as_of
        return [first + timedelta(i) for i in range((self.as_of - first).days + 1)]


class Stored(NamedTuple):
    through: date
    settled: date | None
    fits: bool


class Schedule(NamedTuple):
    """Read from `first` (None for all history) to `last`, and record the state as given.
    Days up to `settled` may be merged."""

    first: date | None
    last: date
    through: date
    settled: date


def schedule(spec: Spec, request: Request, stored: Stored | None) -> Schedule | None:
    """None when the day is to be computed from scratch, with the state left alone."""
    earliest, lookback = request.dates[0], timedelta(spec.lookback_days)
    is_old = stored is not None and request.as_of < stored.through
    if is_old and not (request.since or request.rebuild):
        return None
    newest = max(request.as_of, stored.through) if stored else request.as_of
    # Days that have not happened yet cannot have been read, whatever date was asked for.
    through = min(newest, datetime.now(ZoneInfo(spec.timezone)).date())
    first = None
    if stored and stored.fits and not request.rebuild:
        # Rows that arrived during missed nights were in time for the first night missed.
        first = min(stored.through + timedelta(1), earliest) - lookback
        if stored.settled and first <= stored.settled:
            first = None
    # Stored days after a backfill can stay as they are, but a unit's later events depend on it.
    last = request.as_of if first and not spec.unit else newest
    return Schedule(first, last, through, min(earliest, through) - lookback - timedelta(1))
