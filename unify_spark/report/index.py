"""The report's index: a line for each experiment, with what needs a person first."""

from collections.abc import Iterable, Sequence
from datetime import date
from typing import NamedTuple

from unify_spark.records.results import Decision
from unify_spark.report import text
from unify_spark.report.outline import Outline

# None is for results that were stored without a decision.
URGENCY = ("investigate", "stop", "ship", "inconclusive", "wait", None)


class Listing(NamedTuple):
    """`number` is the experiment's place in the page, and `lead` its most urgent decision."""

    number: int
    outline: Outline
    lead: Decision | None
    change: str

    @property
    def decision(self) -> str | None:
        return self.lead.decision if self.lead else None


def listings(outlines: Sequence[Outline], earlier: Iterable[Decision]) -> list[Listing]:
    stored: dict[str, dict[date, dict[str, str]]] = {}
    for each in earlier:
        if each.as_of:
            day = stored.setdefault(each.experiment, {}).setdefault(each.as_of, {})
            day[each.treatment] = each.decision
    befores = [_night_before(outline, stored.get(outline.experiment, {})) for outline in outlines]
    found = []
    for number, (outline, before) in enumerate(zip(outlines, befores, strict=True), start=1):
        lead = min(outline.decisions, key=lambda d: URGENCY.index(d.decision), default=None)
        is_new = lead and outline.as_of and any(befores)
        change = _change(outline, *before) if before else "new" if is_new else ""
        found.append(Listing(number, outline, lead, change))
    return sorted(found, key=_urgency)


def _urgency(listing: Listing) -> tuple[int, bool, bool, float]:
    days = listing.lead.days_remaining if listing.lead else None
    return (
        URGENCY.index(listing.decision),
        not listing.change,
        not listing.outline.problems,
        float("inf") if days is None else days,
    )


def _night_before(
    outline: Outline, stored: dict[date, dict[str, str]]
) -> tuple[date, dict[str, str]] | None:
    day = max((day for day in stored if outline.as_of and day < outline.as_of), default=None)
    return (day, stored[day]) if day else None


def _change(outline: Outline, day: date, before: dict[str, str]) -> str:
    changes = [
        f"{each.treatment} " * (len(outline.decisions) > 1) + f"was {was}"
        for each in outline.decisions
        if (was := before.get(each.treatment, "absent")) != each.decision
    ]
    return f"{', '.join(changes)} on {text.day(day)}" if changes else ""
