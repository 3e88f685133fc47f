"""Checks that the units which count for a metric are still a random sample of each arm."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from unify_spark.checks.evidence import Evidence
from unify_spark.checks.findings import Doubt, Finding, p_text
from unify_spark.checks.statistics import arms_differ, same_share
from unify_spark.estimators import Estimates
from unify_spark.moments import features
from unify_spark.moments.experiment import VectorKey
from unify_spark.moments.state import Array

_FEWEST_IN_A_STRATUM = 10
_TOLERATED_SMALL_STRATA = 0.2


def lost_units(evidence: Evidence) -> Iterator[Finding]:
    pairing, total = evidence.pairing, evidence.total
    if not total.arms:
        return
    in_total = pairing.breakdown == 0
    arms = pairing.sides(VectorKey(total.metric.name), total.treatment)
    waiting, inactive, idle, dropped = (
        np.array([arm.tally(name)[in_total] for arm in arms])
        for name in (features.OPEN_WINDOWS, features.INACTIVE, features.NO_EVENTS, features.MISSING)
    )
    eligible = pairing.units(total.treatment)[:, in_total] - waiting - inactive
    lost = eligible - idle - np.array([arm.moments.n[in_total] for arm in arms])
    if lost.any() and dropped.any():
        p_value, shares = _compared(lost, eligible - idle)
        message = f"{shares} have no outcome ({p_text(p_value)})"
        status = "fail" if p_value < evidence.level else "pass"
        message += "; those left are no longer alike" * (status == "fail")
        remedy = (
            "set missing: zero if no value means 0, or missing: no_event if it means that nothing "
            "happened, or else mend the arm's logging"
        )
        yield evidence.finding("missing_balance", status, p_value, message, remedy)
    if idle.any():
        p_value, shares = _compared(eligible - idle, eligible)
        message = f"{shares} have events, and only they count ({p_text(p_value)})"
        status = "warn" if p_value < evidence.level else "pass"
        message += "; the arms keep different people" * (status == "warn")
        if status == "warn" and not evidence.headline.is_available:
            status, message = "fail", f"{message}, and one has too few left to compare"
        remedy = "read it beside the share that has events, or set no_events: zero"
        yield evidence.finding("event_share", status, p_value, message, remedy)


def _compared(chosen: Array, units: Array) -> tuple[float, str]:
    treated, control = chosen.sum(axis=1) / np.maximum(units.sum(axis=1), 1)
    shares = f"{treated:.2%} of the treatment's units and {control:.2%} of the control's"
    return float(same_share(chosen, units)), shares


def denominator_shift(evidence: Evidence) -> Iterator[Finding]:
    """A ratio also improves when the treatment drives away what scored low."""
    total, row = evidence.total, evidence.headline
    if not evidence.has_winner or not total.arms:
        return
    if features.DENOMINATOR not in total.both_arms.features:
        return
    arms = tuple(replace(arm, moments=arm.moments.select([features.OUTCOME])) for arm in total.arms)
    numerator = Estimates(replace(total, arms=arms))["dim"]
    p_value = arms_differ(numerator)
    if p_value < evidence.level and numerator.difference.value[0] * row.figures.estimate < 0:
        way = "fell" if row.figures.estimate > 0 else "rose"
        message = (
            f"the ratio moved only because its denominator {way}: "
            f"its numerator {way} too ({p_text(p_value)})"
        )
        remedy = "add the outcome as a metric of its own, with no denominator"
        found = evidence.finding("denominator_shift", "warn", p_value, message, remedy)
        is_gain = row.verdict == "better" and evidence.pairing.spec.roles[row.metric] == "goal"
        yield found._replace(doubt=Doubt.ARTEFACT if is_gain else None)


def small_strata(evidence: Evidence) -> Iterator[Finding]:
    """A ratio, or a baseline under overlap, is biased within a few units, and averaging many
    strata does not shrink that bias."""
    total = evidence.total
    if total.strata.are_single or not (total.metric.denominator or total.weighted):
        return
    sizes = [arm.moments.n for arm in total.arms]
    if total.metric.denominator:
        sizes = [arm.moments.effective_count(features.DENOMINATOR) for arm in total.arms]
    # Strata that are left out for want of a denominator count too.
    counts = np.array([arm.moments.n for arm in total.arms])
    units = counts.sum(axis=0) * counts.all(axis=0)
    share = float(units @ (np.min(sizes, axis=0) < _FEWEST_IN_A_STRATUM) / max(units.sum(), 1))
    if share > _TOLERATED_SMALL_STRATA:
        message = (
            f"{share:.0%} of the units are in strata where an arm rests on fewer than "
            f"{_FEWEST_IN_A_STRATUM} of them, too few for a ratio or for policy overlap"
        )
        remedy = "merge strata that had the same chances, or drop strata if all had"
        yield evidence.finding("small_strata", "fail", share, message, remedy)
