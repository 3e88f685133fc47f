"""What a check found, before it is stamped with its experiment and day."""

from typing import NamedTuple

# A check runs every night on every experiment, so it may raise a false alarm only rarely.
ALARM = 0.001
CERTAIN = 1e-6


class Finding(NamedTuple):
    check: str
    subject: str | None
    status: str
    value: float | None
    message: str


def graded(p_value: float) -> str:
    return "fail" if p_value < CERTAIN else "warn" if p_value < ALARM else "pass"


def p_text(p_value: float) -> str:
    return "p < 1e-300" if p_value < 1e-300 else f"p = {p_value:.2g}"
