"""What a row says of its metric beyond the effect: its definition, its funnel, its dilution."""

import json

import numpy as np

from unify_spark.estimators import Comparison, Estimates
from unify_spark.estimators.dilution import Activation
from unify_spark.estimators.pairing import Pairing
from unify_spark.moments import features
from unify_spark.moments.state import divide
from unify_spark.records.drafts import Diluted
from unify_spark.scorecard.comparisons import Series
from unify_spark.scorecard.figures import score_effect
from unify_spark.scorecard.weight_profile import weight_profile
from unify_spark.spec.sentences import sentence


def add_details(pairing: Pairing, estimates: Estimates, series: Series) -> None:
    comparison = estimates.comparison
    metric, definition = comparison.metric, sentence(pairing.spec, comparison.metric)
    funnels = _funnels(comparison) if metric.steps else None
    diluted = _diluted(pairing, comparison)
    series[-1][0].weight_profile = weight_profile(pairing, comparison)
    for rows in series:
        rows[0].definition = definition
        for i, row in enumerate(rows):
            if funnels and row.is_available:
                row.funnel = funnels[i]
            if diluted and row.is_available:
                row.diluted = diluted[i]


def _diluted(pairing: Pairing, comparison: Comparison) -> list[Diluted] | None:
    if not (pairing.spec.activation and comparison.metric.is_mean_of_all):
        return None
    activation = Activation.of(pairing, comparison)
    figures = score_effect(Estimates(activation.all_exposed()), "dim").figures
    columns = np.transpose([figures.estimate, figures.ci_lower, figures.ci_upper])
    return list(map(Diluted._make, columns.tolist()))


def _funnels(comparison: Comparison) -> list[str]:
    """For each breakdown, JSON: each step with the share of each arm that reached it."""
    steps = comparison.metric.steps
    shares = [
        [
            np.nan_to_num(
                comparison.strata.average(divide(arm.tally(features.step(i)), arm.moments.n, 0))
            ).round(9)
            for arm in comparison.arms
        ]
        for i in range(1, len(steps) + 1)
    ]
    return [
        json.dumps(
            [
                {"step": step, "treatment": t[i], "control": c[i]}
                for step, (t, c) in zip(steps, shares, strict=True)
            ]
        )
        for i in range(comparison.strata.size)
    ]
