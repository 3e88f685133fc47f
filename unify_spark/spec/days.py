"""The present day in a spec's zone, for readers of tables and scorecards alike."""

from datetime import date, datetime
from zoneinfo import ZoneInfo


def today(zone: str) -> date:
    return datetime.now(ZoneInfo(zone)).date()


def last_day_begun() -> date:
    """Anywhere on Earth."""
    return today("Pacific/Kiritimati")
