"""Counts how often the product's intervals hold the truth."""

from collections import Counter, defaultdict

import numpy as np

from tests.support import in_memory
from tests.support.specs import ab_spec
from unify_spark import ExperimentMoments, load_spec
from unify_spark.estimators import Estimates
from unify_spark.estimators.pairing import Pairing
from unify_spark.scorecard.comparisons import comparison_rows
from unify_spark.scorecard.verdicts import add_verdict

BATCH = 100
LOOKS = 30


def replicated(moments, spec):
    """Each replication's rows, with the verdict that it would get if no check withheld one."""
    spec = load_spec(spec | {"segments": ["rep"]})
    pairing, (metric,) = Pairing(moments, spec), spec.metrics
    with np.errstate(all="ignore"):
        estimates = Estimates(pairing.comparison(metric, pairing.treatments[0]))
        rows = [row for series in comparison_rows(pairing, estimates) for row in series[1:]]
    for row in rows:
        add_verdict(row, metric, 1 - spec.confidence)
    return rows


def _holds(row, truth):
    """A one-sided interval lacks an end."""
    return not (row.figures.ci_lower > truth or truth > row.figures.ci_upper)


def coverage(scenario, replications, seed=0):
    """By estimator, the shares of replications that were `covered`, that were `warned`, and in
    which a winner was `called`."""
    counts = defaultdict(Counter)
    for batch in range(replications // BATCH):
        moments, spec, truth = scenario(np.random.default_rng([seed, batch]), BATCH)
        for row in replicated(moments, spec):
            counts[row.estimator].update(
                covered=int(row.is_available and _holds(row, truth)),
                warned=int(row.status != "ok"),
                called=int(row.verdict in ("better", "worse")),
            )
    return {
        name: {k: found[k] / replications for k in ("covered", "warned", "called")}
        for name, found in counts.items()
    }


def listed(shares):
    return ", ".join(f"{name} {share:.1%}" for name, share in shares.items())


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
        for row in replicated(moments, spec):
            missed[row.estimator] |= set() if _holds(row, truth) else {row.segment_value}
    return {name: len(found) / replications for name, found in missed.items()}
