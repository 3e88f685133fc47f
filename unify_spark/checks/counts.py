"""Checks of whatever was left out or filled in."""

from collections.abc import Iterator, Mapping

from unify_spark.checks.caps import cap_size
from unify_spark.checks.evidence import Evidence
from unify_spark.checks.findings import Finding, Scope
from unify_spark.errors import counted, listing
from unify_spark.estimators.pairing import Pairing
from unify_spark.moments import features
from unify_spark.moments.experiment import VectorKey, VectorMoments
from unify_spark.spec import Metric
from unify_spark.spec.applicability import NEEDS
from unify_spark.spec.labels import lookalikes

# Leaving out this share of units can bias a test as much as a typical effect.
_TOLERATED_CROSSOVER = 0.01
_TOLERATED_NEAR_MATCHES = 0.01
_BUSY_FACT = 200  # rows since the first exposure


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
        finding = Finding(check, None, status, count, f"{counted(count, noun)} {what}")
        tolerated = _TOLERATED_CROSSOVER * sum(pairing.arm_units.values())
        if check == "multiple_arms" and count > tolerated:
            message = (
                f"{finding.message}; they are the more active ones, so the rest are no fair sample"
            )
            remedy = "set start and end to the days of one assignment, or correct unit"
            yield Finding(check, None, "fail", count, message, remedy, Scope())
        elif count or always_reported:
            yield finding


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
    yield from _matches(pairing, metric, tallies)
    if unpredicted := tallies.get(features.UNPREDICTED):
        message = f"{counted(unpredicted, 'row')} with no prediction, weighted without a model"
        yield finding("missing_covariate", "warn", unpredicted, message)
    yield from _filled(metric, vector)
    yield from cap_size(metric, vector)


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


def _matches(pairing: Pairing, metric: Metric, tallies: Mapping[str, float]) -> Iterator[Finding]:
    scope, events = Scope([metric.name]), tallies.get(features.EVENTS)
    pairs = [
        (tallies[loose], tallies[exact])
        for exact, loose in map(features.matches, range(len(metric.facts) + 1))
        if tallies.get(loose)
    ]
    if pairs:
        near, matched = max(pairs, key=lambda pair: pair[0] / sum(pair))
        message = (
            f"{counted(near, 'event')} would belong to an exposed unit if case and leading zeros "
            "were ignored, and were not counted; the tables seem to spell identifiers differently"
        )
        remedy = "give each table's unit an expression that spells them alike, such as lower(...)"
        status = "fail" if near > _TOLERATED_NEAR_MATCHES * matched else "pass"
        yield Finding("similar_units", metric.name, status, near, message, remedy, scope)
    if events == 0:
        message = "no event belongs to an exposed unit; the tables' units or times may not agree"
        remedy = "check the fact's unit, time and filter"
        status = "warn" if _may_be_quiet(pairing, metric) else "fail"
        yield Finding("matched_events", metric.name, status, 0, message, remedy, scope)


def _may_be_quiet(pairing: Pairing, metric: Metric) -> bool:
    """A guardrail may watch for what seldom happens to anybody. In a busy table, though, having no
    match at all means that the identifiers differ."""
    spec = pairing.spec
    if spec.roles[metric.name] != "guardrail":
        return False
    rows = pairing.moments.loads.get(spec.filtered_load_of(metric.facts[0]), {})
    return sum(rows.values()) < _BUSY_FACT


def no_variation(evidence: Evidence) -> Iterator[Finding]:
    is_guardrail = evidence.pairing.spec.roles[evidence.metric.name] == "guardrail"
    is_ripe = not evidence.windows or evidence.windows.are_ripe
    if is_guardrail and is_ripe and never_varied(evidence):
        value = evidence.headline.figures.value_control
        message = f"it is {value:g} for every unit, so it may not be able to show harm"
        remedy = "check its outcome and its filter"
        yield evidence.finding("no_variation", "warn", value, message, remedy)


def never_varied(evidence: Evidence) -> bool:
    figures = evidence.headline.figures
    if figures.std_error != 0 or figures.estimate != 0:
        return False
    # A quantile on ties has no error either.
    return not evidence.metric.quantile or not evidence.total.both_arms.comoment.any()
