"""Which days a night must read, and which it may settle."""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

from unify_spark.checks.gaps import LONGEST_WAIT, Gap, awaited
from unify_spark.moments.days import RowsByDay
from unify_spark.rows.units.horizons import PERIODS, Horizon, Watermarks
from unify_spark.spec import Spec
from unify_spark.spec.days import today

# How long the days before a gap may yet be completed.
_LATE_ROWS_WAIT = timedelta(14)
_DAY = timedelta(1)


class Request(NamedTuple):
    """Publish `as_of`, or every day from `since` to it. One that `follows_rebuild` keeps the new
    state, and is not held to the rows that earlier results counted."""

    as_of: date
    since: date | None = None
    rebuild: bool = False
    follows_rebuild: bool = False

    @property
    def dates(self) -> list[date]:
        first = self.since or self.as_of
        return [first + timedelta(i) for i in range((self.as_of - first).days + 1)]


class Schedule(NamedTuple):
    """Read again from `first` at the latest, up to `newest`, and record the night as `through`."""

    first: date
    newest: date
    through: date


def schedule(spec: Spec, request: Request, through: date | None) -> Schedule | None:
    """`through` is the state's last night. None when the day is to be computed by a full run,
    with the state left alone."""
    if through and request.as_of < through and not (request.since or request.rebuild):
        return None
    newest = max(request.as_of, through or date.min)
    # Rows that arrived during missed nights were in time for the first night missed.
    earliest = min(request.dates[0], through + _DAY) if through else request.dates[0]
    # Days that have not happened yet cannot have been read, whatever date was asked for.
    return Schedule(
        earliest - timedelta(spec.lookback_days), newest, min(newest, today(spec.timezone))
    )


def horizon(watermarks: Watermarks, first: date) -> Horizon:
    """As much of the state as lies before `first`, and at least what is settled."""
    if watermarks.settling and watermarks.settling < first:
        return Horizon(watermarks.settling, PERIODS[:2])
    return Horizon(watermarks.settled, PERIODS[:1] if watermarks.settled else ())


def next_watermarks(
    spec: Spec,
    night: date,
    rows: RowsByDay,
    known: date | None,
    since: date | None = None,
    filtered: Sequence[RowsByDay] | None = None,
) -> Watermarks:
    """Days settle as the look-back passes them, but never beyond a table's last day. So the days
    of a stalled load count once they arrive. Its rows were due from the day `since`. A fact's
    table has `filtered`: the rows that pass each of the filters on it."""
    if not rows:
        return Watermarks(known, known)
    last, gaps = Gap(max(rows), night), awaited(rows, since, night, False)
    limits = [today(spec.timezone) - _DAY, spec.end or date.max]
    limits += [gap.after for gap in [last, *gaps] if gap.until == night]
    if night - last.after < _LATE_ROWS_WAIT:  # The last day may be partial.
        limits.append(last.after - _DAY)
    gaps += [gap for each in filtered or () for gap in awaited(each, since, night, True)]
    for gap in gaps:
        if night - gap.after < _LATE_ROWS_WAIT:
            # A stall also held up the late rows of the days before it.
            limits.append(gap.after - timedelta(max(spec.lookback_days, 1)))
        elif night - gap.after < LONGEST_WAIT:
            limits.append(gap.after if filtered is None else gap.after - _DAY)
    settling = night - timedelta(spec.lookback_days)
    return Watermarks(
        *(max(min(day, *limits), known or date.min) for day in (settling - _DAY, settling))
    )
