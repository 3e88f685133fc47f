"""Where a test stands in its days, and how many more it needs."""

import math
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
from scipy import special

from unify_spark.moments import features
from unify_spark.moments.experiment import ExperimentMoments
from unify_spark.scorecard.inference import Measured, method_for, smallest_count
from unify_spark.scorecard.standings import Standing
from unify_spark.spec import Spec
from unify_spark.spec.days import today

POWER = 0.8
RECENT_DAYS = 7  # A whole week, so that no weekday counts twice.
LONGEST_WAIT = 3650
_LOOKS_WITH_NO_START = 100


@dataclass(frozen=True, eq=False)
class Calendar:
    """Without `as_of`, the present is today, which is not over yet."""

    moments: ExperimentMoments
    spec: Spec

    @property
    def today(self) -> date:
        return today(self.spec.timezone)

    @property
    def days_to_end(self) -> int | None:
        """0 once the test has ended, and None if it has no end."""
        end, as_of = self.spec.end, self.moments.as_of
        if end is None:
            return None
        if as_of:
            unfinished = self.moments.notes.get(features.UNFINISHED_DAYS, 0)
            return max(0, (end - as_of).days + unfinished)
        return 0 if self.today > end else max(1, (end - self.today).days)

    @property
    def looks(self) -> int:
        """One for each day of a test that has an end."""
        first = self.spec.first_day or min((e.day for e in self.moments.entries), default=None)
        if first is None or self.spec.end is None:
            return _LOOKS_WITH_NO_START
        return max(1, (self.spec.end - first).days + 1)

    def daily_entries(self, treatment: str, control: str) -> float | None:
        """The recent rate in both arms, within the present phase. None if days are unknown."""
        entries = {
            entry: units
            for entry, units in self.moments.entries.items()
            if entry.arm in (treatment, control, None)
        }
        if not entries:
            return None
        first, newest = min(e.day for e in entries), max(e.day for e in entries)
        last = self.moments.as_of or newest - timedelta(first < newest == self.today)
        starts = [phase.start for phase in self.spec.phases if phase.start <= last]
        since = max(first, last - timedelta(RECENT_DAYS - 1), *starts)
        recent = sum(units for entry, units in entries.items() if since <= entry.day <= last)
        return recent / max(1, (last - since).days + 1)


def days_to_power(goal: Standing, calendar: Calendar, alpha: float) -> float | None:
    """Until the goal would show `smallest_effect` at level `alpha`, if its variance falls in step
    with its units. Infinite when too few enter, and None when it cannot be told."""
    spec, row, total = calendar.spec, goal.row, goal.evidence.total
    if not (spec.smallest_effect and row.get("std_error")):
        return None
    effect = spec.smallest_effect.of(row["value_control"] or 0)
    rate = calendar.daily_entries(row["treatment"], row["control"])
    if rate is None or not effect:
        return None
    method, counted = method_for(alpha, spec.sequential), int(total.units[0])

    def is_enough(units: float) -> bool:
        n = np.array([units], float)
        critical = method.critical(Measured(n * 0, n * 0, n - 2, n), 2 - goal.metric.one_sided)[0]
        error = row["std_error"] * math.sqrt(counted / units)
        return bool((critical + special.ndtri(POWER)) * error <= effect)

    if is_enough(counted):
        return 0
    rate *= counted / max(counted, _units_that_could_count(goal))
    if not is_enough(counted + LONGEST_WAIT * rate):
        return math.inf
    return math.ceil((smallest_count(is_enough) - counted) / rate)


def _units_that_could_count(goal: Standing) -> float:
    """Those that entered, less those that only wait for their window to close."""
    pairing, total = goal.evidence.pairing, goal.evidence.total
    entered = pairing.units(total.treatment)[:, pairing.breakdown == 0].sum()
    return float(entered - sum(side.tally(features.OPEN_WINDOWS).sum() for side in total.sides))
