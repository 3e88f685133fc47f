"""What a row says of its metric beyond the effect: its definition, its funnel, its dilution."""

import json
from collections.abc import Sequence

import numpy as np

from unify_spark.estimators import Comparison, Estimates
from unify_spark.estimators.pairing import Pairing
from unify_spark.moments import features
from unify_spark.moments.state import Array, divide
from unify_spark.records.results import DraftRow
from unify_spark.scorecard.weight_profile import weight_profile
from unify_spark.spec.sentences import sentence

_DILUTED = {
    "diluted_estimate": "estimate",
    "diluted_ci_lower": "ci_lower",
    "diluted_ci_upper": "ci_upper",
}


def add_details(
    pairing: Pairing, estimates: Estimates, series: Sequence[Sequence[DraftRow]]
) -> None:
    """`series` has each estimator's rows by breakdown."""
    comparison = estimates.comparison
    metric, definition = comparison.metric, sentence(pairing.spec, comparison.metric)
    funnels = _funnels(comparison) if metric.steps else None
    # A ratio or a quantile over all exposed units is no multiple of that over the activated.
    is_diluted = pairing.spec.activation and not (
        metric.denominator or metric.quantile or metric.drops_idle_units
    )
    shares = _activated_share(pairing, comparison) if is_diluted else None
    series[-1][0]["weight_profile"] = weight_profile(pairing, comparison)
    for rows in series:
        rows[0]["definition"] = definition
        for i, row in enumerate(rows):
            if funnels and row["status"] != "unavailable":
                row["funnel"] = funnels[i]
            if shares is not None:
                known = {
                    name: row[own] for name, own in _DILUTED.items() if row.get(own) is not None
                }
                row |= {name: value * float(shares[i]) for name, value in known.items()}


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


def _activated_share(pairing: Pairing, comparison: Comparison) -> Array:
    exposed = pairing.units(comparison.treatment).sum(axis=0)
    inactive = np.sum([arm.tally(features.INACTIVE) for arm in comparison.arms], axis=0)
    return 1 - divide(comparison.strata.total(inactive), comparison.strata.total(exposed), 0)
