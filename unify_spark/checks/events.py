"""Checks that a metric's events were found."""

from collections.abc import Iterator

from unify_spark.checks.findings import Finding
from unify_spark.checks.record import EVERY_ESTIMATOR, DataCheck
from unify_spark.checks.subjects import Evidence, MetricTotals
from unify_spark.errors import counted
from unify_spark.estimators.pairing import Pairing
from unify_spark.moments import features
from unify_spark.moments.experiment import VectorKey
from unify_spark.spec import Metric

_TOLERATED_NEAR_MATCHES = 0.01
_MANY_MATCHES = 200


def similar_units(totals: MetricTotals) -> Iterator[Finding]:
    tallies = totals.tallies
    pairs = [
        (tallies[loose], tallies[exact])
        for exact, loose in map(features.matches, range(len(totals.metric.facts) + 1))
        if tallies.get(loose)
    ]
    if not pairs:
        return
    near, matched = max(pairs, key=lambda pair: pair[0] / sum(pair))
    message = (
        f"{counted(near, 'event')} would belong to an exposed unit if case and leading zeros "
        "were ignored, and were not counted; the tables seem to spell identifiers differently"
    )
    remedy = "give each table's unit an expression that spells them alike, such as lower(...)"
    yield Finding(
        "fail" if near > _TOLERATED_NEAR_MATCHES * matched else "pass", near, message, remedy
    )


def matched_events(totals: MetricTotals) -> Iterator[Finding]:
    if totals.tallies[features.EVENTS] == 0:
        message = "no event belongs to an exposed unit; the tables' units or times may not agree"
        status = "warn" if _may_be_quiet(totals.pairing, totals.metric) else "fail"
        yield Finding(status, 0, message, "check the fact's unit, time and filter")


def _may_be_quiet(pairing: Pairing, metric: Metric) -> bool:
    """A guardrail may watch for what seldom happens to anybody. But if many of its table's rows
    should have matched, as judged by the other goals and guardrails, the identifiers differ."""
    spec, moments = pairing.spec, pairing.moments
    if spec.roles[metric.name] != "guardrail":
        return False

    def rows(each: Metric) -> int:
        return sum(moments.loads.get(spec.filtered_load_of(each.facts[0]), {}).values())

    shares = [
        moments.vectors[VectorKey(each.name)].tally(features.EVENTS)[moments.totals()].sum()
        / rows(each)
        for each in spec.metrics
        if each.name in spec.deciding and each.facts and rows(each)
    ]
    return bool(rows(metric) * (max(shares, default=0) or 1) < _MANY_MATCHES)


def no_variation(evidence: Evidence) -> Iterator[Finding]:
    is_guardrail = evidence.pairing.spec.roles[evidence.metric.name] == "guardrail"
    is_ripe = not evidence.windows or evidence.windows.are_ripe
    if is_guardrail and is_ripe and never_varied(evidence):
        value = evidence.headline.figures.value_control
        message = f"it is {value:g} for every unit, so it may not be able to show harm"
        remedy = "check its outcome and its filter"
        yield Finding("warn", value, message, remedy)


def never_varied(evidence: Evidence) -> bool:
    figures = evidence.headline.figures
    if figures.std_error != 0 or figures.estimate != 0:
        return False
    # A quantile on ties has no error either.
    return not evidence.metric.quantile or not evidence.total.both_arms.comoment.any()


CHECKS = (
    DataCheck(
        name="similar_units",
        plain_words="The tables spell people's identifiers differently",
        withholds=EVERY_ESTIMATOR,
        of_metric=similar_units,
    ),
    DataCheck(
        name="matched_events",
        plain_words="No events were found for the people in this test",
        withholds=EVERY_ESTIMATOR,
        tallies=(features.EVENTS,),
        of_metric=matched_events,
    ),
    DataCheck(
        name="no_variation",
        plain_words="A guardrail never varied",
        withholds=EVERY_ESTIMATOR,
        of_comparison=no_variation,
    ),
)
