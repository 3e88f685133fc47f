"""Checks of who was counted: the split, and whatever was left out or filled in."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from unify_spark.checks.findings import ALARM, Finding, p_text
from unify_spark.errors import counted, listing
from unify_spark.estimators.pairing import Pairing
from unify_spark.moments import features
from unify_spark.moments.experiment import VectorKey, VectorMoments
from unify_spark.spec import Metric
from unify_spark.spec.applicability import NEEDS
from unify_spark.spec.labels import lookalikes

# Leaving out this share of units can bias a test as much as a typical effect.
_TOLERATED_CROSSOVER = 0.01


def sample_ratio(pairing: Pairing) -> Iterator[Finding]:
    """Pearson's test of the arms' sizes against the plan. Without a plan there is no test."""
    plan = {pairing.shown(arm): share for arm, share in pairing.spec.allocation.items()}
    if not plan:
        return
    found = np.array([pairing.arm_units.get(arm, 0) for arm in plan])
    expected = found.sum() * np.array(list(plan.values())) / sum(plan.values())
    p_value = float(special.chdtrc(len(plan) - 1, ((found - expected) ** 2 / expected).sum()))
    sizes = ", ".join(
        f"{arm} {count:,} (planned {planned:,.0f})"
        for arm, count, planned in list(zip(plan, found, expected, strict=True))[:8]
    )
    status, message = "pass", f"the split matches the plan ({p_text(p_value)})"
    if p_value < ALARM:
        status = "fail"
        message = (
            f"the split does not match the plan ({p_text(p_value)}): {sizes}; "
            "assignment or logging is broken, and every effect may be biased"
        )
    if unplanned := sorted(set(pairing.arm_units) - set(plan)):
        status = "fail" if status == "fail" else "warn"
        message += f"; arms outside the allocation: {listing(unplanned)}"
    yield Finding("sample_ratio", None, status, p_value, message)


def left_out(pairing: Pairing) -> Iterator[Finding]:
    spec, notes = pairing.spec, pairing.moments.notes
    reasons = {
        "multiple_arms": (spec.arm and spec.unit, "unit", "seen in more than one arm, left out"),
        "missing_arm": (spec.arm, "row", "with no arm, left out"),
        "missing_unit": (False, "row", "with no unit, left out"),
        "missing_time": (False, "row", "with no time, left out"),
        "multiple_segment_values": (
            False,
            "unit",
            "with several values of a segment or text covariate, given the first in sort order; "
            "set source.time to use the one at first exposure",
        ),
    }
    for check, (always_reported, noun, what) in reasons.items():
        count = notes.get(check, 0)
        status = "warn" if count else "pass"
        if check == "multiple_arms" and count > _TOLERATED_CROSSOVER * sum(
            pairing.arm_units.values()
        ):
            status = "fail"
        if count or always_reported:
            yield Finding(check, None, status, count, f"{counted(count, noun)} {what}")


def similar_labels(pairing: Pairing) -> Iterator[Finding]:
    labels: dict[str | None, list[str]] = {pairing.spec.arm: list(pairing.arm_units)}
    for segment, value in pairing.breakdowns:
        if value is not None and segment != pairing.spec.arm:
            labels.setdefault(segment, []).append(value)
    for subject, found in labels.items():
        if groups := lookalikes(found):
            message = (
                f"{listing(groups[0])} are counted apart; "
                "if they mean the same, merge them with an expression such as lower(...)"
            )
            yield Finding("similar_labels", subject, "warn", len(groups), message)


def unused_estimators(pairing: Pairing) -> Iterator[Finding]:
    spec = pairing.spec
    used = {name for metric in spec.metrics for name in spec.estimators_for(metric)}
    for name in spec.estimators:
        if name not in used:
            message = f"{name} applies to no metric: it needs {NEEDS[name].described}"
            yield Finding("unused_estimator", name, "warn", None, message)


def metric_counts(pairing: Pairing, metric: Metric) -> Iterator[Finding]:
    moments = pairing.moments
    key = VectorKey(metric.name, None if pairing.spec.arm else pairing.treatments[0])
    vector = moments.vectors[key].take(moments.totals())
    tallies = {name: float(values.sum()) for name, values in vector.tallies.items()}

    def finding(check: str, status: str, value: float, message: str) -> Finding:
        return Finding(check, metric.name, status, value, message)

    if missing := tallies[features.MISSING]:
        advice = "left out of this metric; if no value means 0, set missing: zero"
        message = f"{counted(missing, 'row')} with no outcome, {advice}"
        yield finding("missing_outcome", "warn", missing, message)
    else:
        yield finding("missing_outcome", "pass", 0, "no row was left out for a missing outcome")
    if waiting := tallies.get(features.OPEN_WINDOWS):
        message = f"{counted(waiting, 'unit')} left out until their window closes"
        yield finding("open_window", "pass", waiting, message)
    if tallies.get(features.EVENTS) == 0:
        message = "no event belongs to an exposed unit; do the two tables' units and times agree?"
        yield finding("matched_events", "fail", 0, message)
    if unpredicted := tallies.get(features.UNPREDICTED):
        message = f"{counted(unpredicted, 'row')} with no prediction, weighted without a model"
        yield finding("missing_covariate", "warn", unpredicted, message)
    yield from _filled(metric, vector)
    yield from _capped(metric, vector)


def _filled(metric: Metric, vector: VectorMoments) -> Iterator[Finding]:
    names = {features.covariate(i): text for i, text in enumerate(metric.covariates)}
    moments = vector.moments
    for feature, text in (names | {features.PREDICTION: metric.prediction}).items():
        if features.seen(feature) in moments.features:
            count = round(float((moments.n * (1 - moments.mean_of(features.seen(feature)))).sum()))
            if count:
                status = "warn" if count == moments.n.sum() else "pass"
                message = (
                    f"{counted(count, 'unit')} with no {text}, kept and filled alike in all arms"
                )
                yield Finding("missing_covariate", f"{metric.name}: {text}", status, count, message)


def _capped(metric: Metric, vector: VectorMoments) -> Iterator[Finding]:
    if not metric.cap:
        return
    cap = float(vector.tallies[features.CAP][0]) if metric.cap.is_percent else metric.cap.value
    if features.CAPPED not in vector.tallies:
        message = "the cap would be zero or the smallest value, so nothing was capped"
        yield Finding("cap", metric.name, "warn", cap, message)
        return
    message = f"{counted(vector.tallies[features.CAPPED].sum(), 'unit')} capped at {cap:g}"
    kept = (vector.moments.n * vector.moments.mean_of(features.OUTCOME)).sum()
    is_drastic = vector.tallies[features.EXCESS].sum() > kept >= 0
    if is_drastic:
        message += ", which removes over half of the total; a percentile is written as 99%"
    yield Finding("cap", metric.name, "warn" if is_drastic else "pass", cap, message)
