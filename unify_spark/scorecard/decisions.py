"""One decision for each planned treatment. docs/decisions.md gives the rules."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unify_spark.checks import Evidence, Finding
from unify_spark.errors import counted
from unify_spark.estimators.pairing import Pairing
from unify_spark.records.results import Decision
from unify_spark.scorecard.corrections import holm
from unify_spark.scorecard.standings import Standing
from unify_spark.scorecard.timing import POWER, Calendar, days_to_power
from unify_spark.spec.inference import Amount

_MOST_NAMES = 3


class Ruling(NamedTuple):
    decision: str
    reason: str
    days_remaining: int | None = None


def decide(
    pairing: Pairing, evidence: Mapping[str, Sequence[Evidence]], findings: Sequence[Finding]
) -> Iterator[Decision]:
    """`evidence` is by metric and then planned treatment, with its final verdicts."""
    spec, calendar = pairing.spec, Calendar(pairing.moments, pairing.spec)

    def standings(role: str, place: int) -> list[Standing]:
        return [Standing(evidence[name][place]) for name, own in spec.roles.items() if own == role]

    goals = [standings("goal", place) for place in range(len(pairing.planned_treatments))]
    family = [goal for own in goals for goal in own]
    adjusted = holm(np.array([goal.p_value for goal in family], float))
    clear = {goal for goal, p in zip(family, adjusted, strict=True) if p < 1 - spec.confidence}
    failures = [finding for finding in findings if finding.status == "fail"]
    for place, treatment in enumerate(pairing.planned_treatments):
        winners = [goal for goal in _judged(goals[place], "better") if goal in clear]
        guardrails = standings("guardrail", place)
        ruling = Case(calendar, goals[place], guardrails, winners, len(family), failures).ruling()
        yield Decision(
            experiment=spec.name,
            as_of=pairing.moments.as_of,
            treatment=pairing.shown(treatment),
            **ruling._asdict(),
        )


@dataclass(frozen=True, eq=False)
class Case:
    """One treatment. `winners` are its goals that are better by Holm over `tests` comparisons."""

    calendar: Calendar
    goals: Sequence[Standing]
    guardrails: Sequence[Standing]
    winners: Sequence[Standing]
    tests: int
    failures: Sequence[Finding]

    def ruling(self) -> Ruling:
        return (
            self._withheld()
            or self._too_early()
            or self._harm()
            or self._futility()
            or self._gain()
            or self._ended()
            or self._undecided()
        )

    def _withheld(self) -> Ruling | None:
        withheld = _judged([*self.goals, *self.guardrails], "withheld")
        if not withheld:
            return None
        checks = {
            failure.check: None
            for failure in self.failures
            if failure.scope and any(failure.scope.holds(each.row) for each in withheld)
        }
        failed = f"The {_joined(list(checks))} check{'s' * (len(checks) > 1)} failed"
        return Ruling("investigate", f"{failed}, so {_names(withheld)} cannot be trusted.")

    def _too_early(self) -> Ruling | None:
        spec, days = self.calendar.spec, self.calendar.days_to_end
        if spec.sequential or not days:
            return None
        # Bonferroni's bound over every look at every guardrail.
        level = (1 - spec.confidence) / (self.calendar.looks * max(1, len(self.guardrails)))
        harmed = [each for each in _judged(self.guardrails, "worse") if each.p_value < level]
        if harmed:
            return Ruling("stop", f"The harm to {_names(harmed)} is clear, even this early.")
        reason = f"The test runs until {spec.end}, and is not designed to be judged sooner."
        return Ruling("wait", reason, days)

    def _harm(self) -> Ruling | None:
        harmed = _judged([*self.goals, *self.guardrails], "worse")
        return Ruling("stop", f"It makes {_names(harmed)} worse.") if harmed else None

    def _futility(self) -> Ruling | None:
        least = self.calendar.spec.smallest_effect
        if not (least and self.goals) or _judged(self.goals, "better"):
            return None
        if not all(goal.rules_out(least) for goal in self.goals):
            return None
        gain = f"Any gain in {_names(self.goals)} is below {_amount(least)}"
        return Ruling("stop", f"{gain}, the least that is worth shipping.")

    def _gain(self) -> Ruling | None:
        if not self.winners or any(each.is_unproven for each in self.guardrails):
            return None
        reason = f"It improves {_names(self.winners)}"
        unmeasured = _judged(self.guardrails, None)
        if unmeasured:
            reason += f", though {_names(unmeasured)} could not be measured"
        elif self.guardrails and all(each.metric.margin for each in self.guardrails):
            reason += ", and every guardrail is within its margin"
        elif self.guardrails:
            reason += ", and no guardrail shows harm"
        spec = self.calendar.spec
        if self.calendar.moments.as_of and not (spec.sequential or spec.end):
            reason += ". This holds for one look; to look every day, set end or sequential"
        return Ruling("ship", f"{reason}.")

    def _ended(self) -> Ruling | None:
        if self.calendar.days_to_end != 0:
            return None
        return Ruling("inconclusive", f"The test ended on {self.calendar.spec.end}. {self._lack()}")

    def _undecided(self) -> Ruling:
        spec = self.calendar.spec
        alpha = (1 - spec.confidence) / max(1, self.tests)
        waits = [days_to_power(goal, self.calendar, alpha) for goal in self.goals]
        days = max((wait for wait in waits if wait is not None), default=None)
        if days is None or not spec.smallest_effect:
            return Ruling("wait", self._lack())
        chance = f"an {POWER:.0%} chance of showing a gain of {_amount(spec.smallest_effect)}"
        if math.isinf(days):
            return Ruling("wait", f"{self._lack()} Too few units enter to give {chance}.")
        outlook = f"Another {counted(days, 'day')} would give" if days else "The test already has"
        late = f", but the test ends on {spec.end}" * (days > (self.calendar.days_to_end or days))
        return Ruling("wait", f"{self._lack()} {outlook} {chance}{late}.", int(days))

    def _lack(self) -> str:
        """What stands between this treatment and shipping."""
        if not self.goals:
            return "No metric is a goal, so nothing can show a gain; give one role: goal."
        if self.winners:
            unproven = [each for each in self.guardrails if each.is_unproven]
            harm = f"harm to {_names(unproven)} beyond the margin is not ruled out"
            return f"It improves {_names(self.winners)}, but {harm}."
        if better := _judged(self.goals, "better"):
            return f"The gain in {_names(better)} could be chance, among {self.tests} comparisons."
        if len(_judged(self.goals, None)) == len(self.goals):
            return f"There is no result for {_names(self.goals)}: {self.goals[0].row['message']}."
        return f"There is no clear gain in {_names(self.goals)}."


def _judged(standings: Sequence[Standing], verdict: str | None) -> list[Standing]:
    return [each for each in standings if each.verdict == verdict]


def _names(standings: Sequence[Standing]) -> str:
    return _joined([each.metric.name for each in standings])


def _joined(words: list[str]) -> str:
    if len(words) > _MOST_NAMES + 1:
        words = [*words[:_MOST_NAMES], f"{len(words) - _MOST_NAMES:,} more"]
    return " and ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))


def _amount(amount: Amount) -> str:
    return f"{amount.value * 100:g}%" if amount.is_percent else f"{amount.value:g}"
