"""Every check, in the order in which a scorecard lists them."""

from collections.abc import Iterator, Mapping, Sequence

from unify_spark.checks import (
    activation,
    caps,
    counts,
    covariates,
    loads,
    policies,
    rankings,
    segment_mix,
    segments,
    selection,
    split,
    strata,
    weights,
    windows,
)
from unify_spark.checks.evidence import Evidence
from unify_spark.checks.findings import Finding
from unify_spark.estimators.pairing import Pairing

_OF_THE_EXPERIMENT = (
    split.sample_ratio,
    split.split_change,
    strata.incomplete_strata,
    strata.stratum_balance,
    split.repeated_units,
    activation.activation_rate,
    loads.stalled_loads,
    loads.unfinished_day,
    loads.state_upgrade,
    counts.left_out,
    counts.unused_estimators,
    counts.similar_labels,
    weights.weight_checks,
    rankings.ranking_rows,
)
_OF_A_COMPARISON = (
    selection.lost_units,
    activation.activation_bias,
    windows.open_window,
    counts.no_variation,
    selection.small_strata,
    selection.denominator_shift,
    caps.cap_balance,
    policies.overlap_agreement,
    policies.prediction_balance,
    policies.missing_support,
    policies.stated_range,
)


def run_checks(pairing: Pairing, by_metric: Mapping[str, Sequence[Evidence]]) -> Iterator[Finding]:
    """`by_metric` has each metric's comparisons of planned arms."""
    for check in _OF_THE_EXPERIMENT:
        yield from check(pairing)
    uneven = list(segment_mix.segment_balance(pairing))
    yield from uneven
    for metric in pairing.spec.metrics:
        yield from counts.metric_counts(pairing, metric)
        yield from covariates.covariate_balance(by_metric[metric.name])
        for evidence in by_metric[metric.name]:
            for own_check in _OF_A_COMPARISON:
                yield from own_check(evidence)
            yield from segment_mix.segment_mix(evidence, uneven)
    yield from segments.segment_differences([e for each in by_metric.values() for e in each])
