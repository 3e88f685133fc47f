"""What a log's estimate rests on: how its weights are spread, and how it moves with `clip`."""

import json
import math
from typing import Any

from unify_spark.estimators import Comparison, off_policy
from unify_spark.estimators.pairing import Pairing
from unify_spark.estimators.weighting import logged_sample
from unify_spark.moments import features
from unify_spark.moments.experiment import VectorKey
from unify_spark.moments.features import CLIPS, DENOMINATOR, TREATMENT_SIDE, WEIGHT
from unify_spark.moments.state import divide


def weight_profile(pairing: Pairing, comparison: Comparison) -> str | None:
    """JSON, with an entry for each level that some weight of the candidate exceeds, and one for
    its largest. None for a test, and where older state lacks these sums for some of the rows."""
    total = comparison.total
    if total.arms or not total.weighted:
        return None
    (weights,) = pairing.sides(VectorKey(None, total.treatment), total.treatment)
    own = logged_sample(total.spec, total.treatment, [weights])
    decisions = weights.moments.n[0] * own.decisions().value[0]
    if not decisions or not math.isclose(weights.tally(features.PROFILED)[0], decisions):
        return None
    largest = float(weights.tally(features.largest(TREATMENT_SIDE))[0])
    all_weight = weights.moments.n[0] * (own.mean(WEIGHT) + own.mean(features.WEIGHT_GAP)).value[0]
    all_weight += weights.tally(features.clipped_weight(TREATMENT_SIDE))[0]
    data = logged_sample(total.spec, total.treatment, total.weighted)
    divisor = off_policy.fixed_denominator(total, data)
    scale = total.units[0] * (divisor.value[0] if divisor else 1)
    if data.has(features.weighted(WEIGHT, DENOMINATOR)):
        scale = math.nan  # A ratio's denominator would move with the clip too.
    entries: list[dict[str, Any]] = [
        {
            "clip": level,
            "weight_above": divide(weights.tally(features.weight_above(level))[0], all_weight),
            "estimate": divide(total.weighted[0].tally(features.gain_at_clip(level))[0], scale),
        }
        for level in CLIPS
        if level < largest
    ]
    unclipped = math.nan if total.spec.clip else off_policy.ips(total).difference.value[0]
    entries.append({"clip": largest, "weight_above": 0, "estimate": unclipped})
    return json.dumps([{name: _rounded(v) for name, v in entry.items()} for entry in entries])


def _rounded(value: float) -> float | None:
    return float(f"{value:.6g}") if math.isfinite(value) else None
