"""What a check found, and which comparisons rest on it."""

from collections.abc import Collection
from enum import Enum, auto
from typing import NamedTuple

from unify_spark.records.drafts import Draft

# A check runs every night on every experiment, so it may raise a false alarm only rarely.
ALARM = 0.001
CERTAIN = 1e-6
DOUBT = 0.025  # For a fault that would have turned a verdict round.
_ALARMS_OF_ONE_KIND = 0.003


class Scope(NamedTuple):
    """The comparisons that rest on a check. None stands for all of them."""

    metrics: Collection[str] | None = None
    treatments: Collection[str] | None = None
    estimators: Collection[str] | None = None
    segments: Collection[str] | None = None

    def holds(self, row: Draft) -> bool:
        values = (row.metric, row.treatment, row.estimator, row.segment)
        return all(own is None or value in own for own, value in zip(self, values, strict=True))


class Doubt(Enum):
    """What a warning means for the verdict that it is about."""

    UNPROVEN = auto()  # More data may settle it, so the verdict becomes inconclusive.
    ARTEFACT = auto()  # More data will not, so the decision is to investigate.


class Finding(NamedTuple):
    """`message` says what was seen and its likely cause, and `remedy` what mends it.

    Unless the status is pass, the rows in `scope` warn. If it is fail, they get no verdict. A rule
    gives `subject` and `scope` only if they are not those of what it was asked about, and
    `marks_rows` is false for a warning that no row need repeat.
    """

    status: str
    value: float | None
    message: str
    remedy: str = ""
    doubt: Doubt | None = None
    subject: str | None = None
    scope: Scope | None = None
    marks_rows: bool = True
    check: str = ""


def alarm_level(tests: int) -> float:
    """Tests of one kind share an error rate, so that more metrics bring no more false alarms."""
    return min(ALARM, _ALARMS_OF_ONE_KIND / max(tests, 1))


def p_text(p_value: float) -> str:
    return "p < 1e-300" if p_value < 1e-300 else f"p = {p_value:.2g}"
