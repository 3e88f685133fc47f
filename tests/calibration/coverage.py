"""Counts how often the product's intervals hold the truth."""

from collections import Counter, defaultdict

import numpy as np

from tests.support import in_memory
from tests.support.specs import ab_spec
from unify_spark import ExperimentMoments, combine

BATCH = 100
LOOKS = 30


def _replications(moments, spec):
    return [row for row in combine(moments, spec | {"segments": ["rep"]}).rows if row.segment]


def coverage(scenario, replications, seed=0):
    """By estimator, the shares of replications that were `covered` and that were `warned`."""
    counts = defaultdict(Counter)
    for batch in range(replications // BATCH):
        moments, spec, truth = scenario(np.random.default_rng([seed, batch]), BATCH)
        for row in _replications(moments, spec):
            holds = row.estimate is not None and row.ci_lower <= truth <= row.ci_upper
            # Checks look at the total, which here is just one replication, so they are ignored.
            cautions = [
                part for part in (row.message or "").split("; ") if part and "check" not in part
            ]
            counts[row.estimator].update(covered=int(holds), warned=int(bool(cautions)))
    return {
        name: {k: found[k] / replications for k in ("covered", "warned")}
        for name, found in counts.items()
    }


def error_over_looks(outcome, share, replications, sequential=True, per_look=400, seed=0):
    """By estimator, the share of replications in which any of 30 intervals misses the truth."""
    rng, missed, moments = np.random.default_rng(seed), defaultdict(set), None
    for _ in range(LOOKS):
        arms = {}
        for arm, part in (("a", 1 - share), ("b", share)):
            columns, truth = outcome(rng, (replications, round(per_look * part)), arm == "b")
            arms[arm] = in_memory.plain_vector(**columns)
        moments = ExperimentMoments.merge([*filter(None, [moments]), in_memory.experiment(arms)])
        spec = ab_spec(
            {"prediction": "f", "denominator": "d" if "d" in columns else None},
            estimators=["dim", "cuped", "beta_dr"],
            sequential={"planned_units": LOOKS * per_look} if sequential else None,
        )
        for row in _replications(moments, spec):
            holds = row.estimate is None or row.ci_lower <= truth <= row.ci_upper
            missed[row.estimator] |= set() if holds else {row.segment_value}
    return {name: len(found) / replications for name, found in missed.items()}
