"""Checks that units were dealt to the arms as the analysis assumes."""

from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import date
from typing import NamedTuple

import numpy as np
from scipy import special

from unify_spark.checks.findings import ALARM, Finding, Scope, alarm_level, p_text
from unify_spark.checks.statistics import same_share
from unify_spark.errors import counted, listing
from unify_spark.estimators.pairing import Pairing
from unify_spark.moments import features
from unify_spark.moments.experiment import Entry
from unify_spark.moments.state import Array

_TOLERATED_LOSS = 0.01
_MOST_NUMBERS = 4_000_000


def sample_ratio(pairing: Pairing) -> Iterator[Finding]:
    """Pearson's test of the arms' sizes against the plan, in each phase. No plan, no test."""
    spec = pairing.spec
    if spec.allocation:
        yield _against_plan(pairing, None, spec.allocation, pairing.arm_units, ALARM)
    units: dict[str | None, Counter[str]] = {}
    for position in pairing.moments.totals() if spec.phases else ():
        cell = pairing.moments.cells[position]
        units.setdefault(cell.stratum[0], Counter())[cell.arm or ""] += pairing.moments.units[
            position
        ]
    for phase in spec.phases:
        if found := units.get(phase.start.isoformat()):
            name = f"the phase from {phase.start}"
            yield _against_plan(pairing, name, phase.allocation, found, ALARM / len(units))


def _against_plan(
    pairing: Pairing,
    subject: str | None,
    allocation: Mapping[str, float],
    units: Mapping[str, int],
    level: float,
) -> Finding:
    plan = {pairing.shown(arm): share for arm, share in allocation.items() if share}
    found = np.array([units.get(arm, 0) for arm in plan])
    expected = found.sum() * np.array(list(plan.values())) / sum(plan.values())
    statistic = ((found - expected) ** 2 / np.maximum(expected, 1e-9)).sum()
    p_value = float(special.chdtrc(len(plan) - 1, statistic)) if len(plan) > 1 else 1
    sizes = ", ".join(
        f"{arm} {count:,.0f} (planned {planned:,.0f})"
        for arm, count, planned in list(zip(plan, found, expected, strict=True))[:8]
    )
    strays = sorted(set(units) - set(plan))
    outside = f"; arms outside the allocation: {listing(strays)}" if strays else ""
    if p_value >= level:
        message = f"the split matches the plan ({p_text(p_value)}){outside}"
        return Finding("sample_ratio", subject, "warn" if strays else "pass", p_value, message)
    message = (
        f"the split does not match the plan ({p_text(p_value)}): {sizes}; "
        f"assignment or logging is broken, and every effect may be biased{outside}"
    )
    remedy = "find the lost units, or correct allocation, or give phases if the split changed"
    return Finding("sample_ratio", subject, "fail", p_value, message, remedy, Scope())


class Change(NamedTuple):
    """The treatment's share of the pair on some days, and on all the others."""

    p_value: float
    day: date
    is_lasting: bool
    share: float
    other_share: float


def find_change(entries: Mapping[Entry, int], treatment: str, control: str) -> Change | None:
    """Compares each day with the rest, and the days from each day on with those before it."""
    sides = {treatment: 0, control: 1}
    own = {entry: count for entry, count in entries.items() if entry.arm in sides}
    days = {day: i for i, day in enumerate(sorted({entry.day for entry in own}))}
    strata = {stratum: i for i, stratum in enumerate({entry.stratum for entry in own})}
    if len(days) < 2 or len(days) * len(strata) > _MOST_NUMBERS:
        return None
    counts = np.zeros((2, len(days), len(strata)))
    for entry, count in own.items():
        counts[sides[entry.arm or ""], days[entry.day], strata[entry.stratum]] = count
    units = counts.sum(axis=1, keepdims=True)
    chosen = np.concatenate([(units - counts.cumsum(axis=1))[:, :-1], counts], axis=1)
    p_values = same_share(chosen, np.broadcast_to(units, chosen.shape))
    best = int(np.argmin(p_values))
    if p_values[best] == 0:  # Too small to rank, so the plain statistic picks the day.
        best = int(np.argmax(_distance(chosen, units)))
    inside = chosen[:, best].sum(axis=1)
    outside = units.sum(axis=(1, 2)) - inside
    is_lasting = best < len(days) - 1
    day = list(days)[best + 1 if is_lasting else best - len(days) + 1]
    p_value = min(1, float(p_values[best]) * len(p_values))
    return Change(p_value, day, is_lasting, inside[0] / inside.sum(), outside[0] / outside.sum())


def _distance(chosen: Array, units: Array) -> Array:
    total, picked = units.sum(axis=0), chosen.sum(axis=0)
    share = units[0] / total
    variance = (picked * (1 - picked / total) * share * (1 - share)).sum(axis=-1)
    return (chosen[0] - picked * share).sum(axis=-1) ** 2 / np.maximum(variance, 1e-9)


def split_change(pairing: Pairing) -> Iterator[Finding]:
    """A share that moves with the days mixes the days' differences into the arms'."""
    treatments = pairing.planned_treatments if pairing.spec.arm else []
    for treatment in map(pairing.shown, treatments):
        change = find_change(
            pairing.moments.entries, treatment, pairing.shown(pairing.spec.control)
        )
        if change is None:
            continue
        p_value = change.p_value
        if p_value >= ALARM / len(treatments):
            message = f"the split is the same on all days ({p_text(p_value)})"
            yield Finding("split_change", treatment, "pass", p_value, message)
            continue
        when, rest = ("from", "before") if change.is_lasting else ("on", "on other days")
        message = (
            f"{treatment} has {change.share:.1%} of the pair's new units {when} {change.day}, and "
            f"{change.other_share:.1%} {rest} ({p_text(p_value)}); a ramp or an outage makes "
            "differences between the days look like an effect"
        )
        remedy = "list each split under phases, or set start and end to days of one split"
        scope = Scope(treatments=[treatment])
        yield Finding("split_change", treatment, "fail", p_value, message, remedy, scope)


def incomplete_strata(pairing: Pairing) -> Iterator[Finding]:
    spec = pairing.spec
    in_total = pairing.breakdown == 0
    shares = {phase.start.isoformat(): phase.allocation for phase in spec.phases}
    for treatment in pairing.planned_treatments if spec.is_stratified else ():
        units = pairing.units(treatment)[:, in_total]
        is_left_out = units.any(axis=0) & ~units.all(axis=0)
        plans = [shares.get(stratum[0] or "") for _, stratum in pairing.places[: in_total.sum()]]
        is_meant = np.array(
            [not all(p.get(a) for a in (treatment, spec.control)) if p else False for p in plans]
        )
        count = units[:, is_left_out].sum()
        is_much = units[:, is_left_out & ~is_meant].sum() > _TOLERATED_LOSS * units.sum()
        message = (
            f"{is_left_out.sum():,} of {units.any(axis=0).sum():,} strata lack an arm, and their "
            f"{counted(count, 'unit')} are left out"
        )
        remedy = "if the chances were the same in all of them, name fewer strata"
        name = pairing.shown(treatment)
        status, scope = "warn" if is_much else "pass", Scope(treatments=[name])
        yield Finding("incomplete_strata", name, status, count, message, remedy, scope)


def segment_balance(pairing: Pairing) -> Iterator[Finding]:
    """A segment that the treatment can change compares unlike groups in each of its values."""
    spec, treatments = pairing.spec, pairing.planned_treatments
    if not (spec.arm and spec.segments):
        return
    strata = {stratum: i for i, (number, stratum) in enumerate(pairing.places) if number == 0}
    if len(strata) * len(pairing.breakdowns) > _MOST_NUMBERS:
        return
    p_values = np.ones(len(pairing.breakdowns))
    for treatment in treatments:
        counts = np.zeros((2, len(pairing.breakdowns), len(strata)))
        columns = [strata.get(stratum, 0) for _, stratum in pairing.places]
        counts[:, pairing.breakdown, columns] = pairing.units(treatment)
        units = np.broadcast_to(counts[:, :1], counts.shape)
        if (counts <= units).all():  # Summaries may lack some totals.
            p_values = np.minimum(p_values, same_share(counts, units))
    for segment in spec.segments:
        own = p_values[[name == segment for name, _ in pairing.breakdowns]]
        p_value = min(1, float(own.min(initial=1)) * max(len(own), 1) * len(treatments))
        if p_value < alarm_level(len(spec.segments)):
            message = (
                f"the arms fall differently over its values ({p_text(p_value)}), so the treatment "
                "may change it, and effects within its values are then biased"
            )
            remedy = "use its value before exposure, or name it under strata if it set the chances"
            scope = Scope(segments=[segment])
            yield Finding("segment_balance", segment, "warn", p_value, message, remedy, scope)


def repeated_units(pairing: Pairing) -> Iterator[Finding]:
    """Each placebo is a coin tossed once for each user. The arms differ in them by more than
    chance only if users were randomised, and each has several rows."""
    notes, control = pairing.moments.notes, pairing.shown(pairing.spec.control)
    treatments = [pairing.shown(arm) for arm in pairing.planned_treatments]
    ratios = []
    for treatment in treatments if pairing.spec.arm else ():
        rows, *heads = (
            np.array([notes.get(features.placebo(i, arm), 0) for arm in (treatment, control)])
            for i in range(features.PLACEBOS + 1)
        )
        if rows.all():
            gaps = np.diff(np.array(heads) / rows)
            ratios.append(float((gaps**2).mean() / (0.25 / rows).sum()))
    p_value = special.chdtrc(features.PLACEBOS, features.PLACEBOS * max(ratios, default=0))
    if p_value < ALARM / max(len(ratios), 1) / 2:
        message = (
            "users seem to have several rows each, all in one arm, which makes a user's own "
            f"traits vary {max(ratios):.1f} times as much as the intervals assume"
        )
        remedy = "set unit to the column of what was randomised"
        yield Finding("repeated_units", None, "fail", max(ratios), message, remedy, Scope())
