"""Checks that the arms hold the same mix of each segment's values."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from unify_spark.checks.findings import Finding, Scope, alarm_level, p_text
from unify_spark.checks.record import EVERY_ESTIMATOR, DataCheck
from unify_spark.checks.statistics import same_share
from unify_spark.checks.subjects import Evidence, Experiment
from unify_spark.spec.designs import AbTest

_MOST_NUMBERS = 4_000_000
_LEAST_COVERED = 0.9


def segment_balance(experiment: Experiment) -> Iterator[Finding]:
    """A segment that the treatment can change compares unlike groups in each of its values."""
    pairing = experiment.pairing
    spec, treatments = pairing.spec, pairing.planned_treatments
    if not spec.segments:
        return
    strata = {
        stratum: i for i, (number, stratum) in enumerate(pairing.compared_cells) if number == 0
    }
    if len(strata) * len(pairing.breakdowns) > _MOST_NUMBERS:
        return
    p_values = np.ones(len(pairing.breakdowns))
    for treatment in treatments:
        counts = np.zeros((2, len(pairing.breakdowns), len(strata)))
        columns = [strata.get(stratum, 0) for _, stratum in pairing.compared_cells]
        counts[:, pairing.breakdown, columns] = pairing.units(treatment)
        units = np.broadcast_to(counts[:, :1], counts.shape)
        if (counts <= units).all():  # Summaries may lack some totals.
            p_values = np.minimum(p_values, same_share(counts, units))
    for segment in spec.segments:
        own = p_values[[name == segment for name, _ in pairing.breakdowns]]
        p_value = min(1, float(own.min(initial=1)) * max(len(own), 1) * len(treatments))
        if p_value < alarm_level(len(spec.segments)):
            message = (
                f"the arms hold unlike mixes of its values ({p_text(p_value)}), so the treatment "
                "may change it, and effects within its values are then biased"
            )
            remedy = "use its value before exposure, or name it under strata if it set the chances"
            scope = Scope(segments=[segment])
            yield Finding("warn", p_value, message, remedy, subject=segment, scope=scope)


def segment_mix(experiment: Experiment) -> Iterator[Finding]:
    """Simpson's paradox: chances that differ between a segment's values put the values' own
    differences into the total."""
    uneven = [finding.subject for finding in segment_balance(experiment)]
    for evidence in experiment.comparisons if uneven else ():
        for found in _mixed(evidence, uneven):
            yield found._replace(subject=evidence.name, scope=evidence.scope)


def _mixed(evidence: Evidence, segments: Sequence[str | None]) -> Iterator[Finding]:
    row, spec = evidence.headline, evidence.pairing.spec
    total = row.figures.estimate
    if not row.figures.std_error > 0 or evidence.total.metric.quantile:
        return
    effect, units = evidence.estimates[row.estimator], evidence.estimates.comparison.units
    gains, variances = effect.difference.value, effect.variance
    critical = -special.ndtri((1 - spec.confidence) / 2)
    for segment in segments:
        chosen = np.isfinite(variances) & [at == segment for at, _ in evidence.pairing.breakdowns]
        if units[chosen].sum() < _LEAST_COVERED * units[0]:
            continue
        shares = units[chosen] / units[chosen].sum()
        within, error = shares @ gains[chosen], np.sqrt(shares**2 @ variances[chosen])
        if abs(within - total) <= critical * row.figures.std_error:
            continue
        direction = np.sign(within) * (abs(within) > critical * error)
        # A total that was dealt by one plan is fair, whatever the treatment does to a segment.
        is_turned = direction != np.sign(total) * evidence.has_winner and not spec.planned
        message = (
            f"the effect is {total:+.3g} in total but {within:+.3g} within the values "
            f"of {segment}, whose mix differs between the arms"
        )
        remedy = (
            f"name {segment} under strata if it set the chances, "
            "or drop it from segments if the treatment can change it"
        )
        status = "fail" if is_turned else "warn"
        yield Finding(status, float(within), message, remedy)


CHECKS = (
    DataCheck(
        name="segment_balance",
        plain_words="The test seems to change which segment people are in",
        withholds=EVERY_ESTIMATOR,
        design=AbTest,
        of_experiment=segment_balance,
    ),
    DataCheck(
        name="segment_mix",
        plain_words="The split between the groups differs from segment to segment",
        withholds=EVERY_ESTIMATOR,
        design=AbTest,
        of_experiment=segment_mix,
    ),
)
