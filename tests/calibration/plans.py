"""Tests that were planned from a log, and then run."""

from dataclasses import replace

import numpy as np

from tests.calibration.coverage import replicated
from tests.support import in_memory
from tests.support.specs import ab_spec, log_spec
from unify_spark import load_spec
from unify_spark.moments import features
from unify_spark.moments.experiment import VectorKey
from unify_spark.planning.from_log import power_from_log
from unify_spark.planning.power import Goal

REPLICATIONS, BATCH = 2000, 250
LOWEST, HIGHEST = 0.75, 0.85
LOGGING = np.array([0.4, 0.3, 0.2, 0.1])
NEW, OLD = np.array([0.45, 0.2, 0.05, 0.3]), np.array([0.55, 0.3, 0.1, 0.05])
RATES = np.array([0.2, 0.25, 0.25, 0.33])


def _drawn(rng, policy, shape):
    action = np.searchsorted(policy.cumsum()[:-1], rng.random(shape))
    return action, 1.0 * (rng.random(shape) < RATES[action])


def planned(rng, rows=400_000):
    action, y = _drawn(rng, LOGGING, rows)
    new, old = (NEW / LOGGING)[action], (OLD / LOGGING)[action]
    factors = {features.TREATMENT_SIDE: new, features.CONTROL_SIDE: old}
    for share in features.SPLITS:
        factors[features.split(share)] = (new - old) ** 2 / (share * new + (1 - share) * old)
    sums = {
        features.power_sum(name, power): np.array([factor @ y**power])
        for name, factor in factors.items()
        for power in range(3)
    }
    vectors, key = in_memory.weighted_vectors(y, new, old), VectorKey("y", "new")
    vectors[key] = replace(vectors[key], tallies={**vectors[key].tallies, **sums})
    goal = Goal((NEW - OLD) @ RATES / (OLD @ RATES), None, 0.8)
    return power_from_log(in_memory.experiment({None: vectors}), load_spec(log_spec()), goal)


def power_of_test(rng, estimator, units, share, replications=REPLICATIONS):
    mixture, wins = share * NEW + (1 - share) * OLD, 0
    keys = {"allocation": {"old": 1 - share, "new": share}, "policies": {"old": "p", "new": "q"}}
    for _ in range(replications // BATCH):
        arms = {}
        for arm, policy, part in (("old", OLD, 1 - share), ("new", NEW, share)):
            action, y = _drawn(rng, policy, (BATCH, round(units * part)))
            arms[arm] = in_memory.weighted_vectors(
                y, (NEW / mixture)[action], (OLD / mixture)[action]
            )
            arms[arm][VectorKey("y")] = in_memory.plain_vector(y)
        spec = ab_spec(control="old", estimators=[estimator], **keys)
        wins += sum(row.verdict == "better" for row in replicated(in_memory.experiment(arms), spec))
    return wins / replications


def section():
    rng, broken = np.random.default_rng(0), []
    plain, overlap = planned(rng)
    best, fewest = overlap.best_share, overlap.units_needed_at_best_share
    promised = [(row.estimator, row.units_needed, 0.5) for row in (plain, overlap)]
    promised.append(("beta_ips", fewest, best))
    others = [("beta_ips", fewest, share) for share in (0.25, 0.5, 0.7)]
    print("\n| estimator | decisions | the candidate's share | power |\n|---|--:|--:|--:|")
    for estimator, units, share in promised + others:
        power = power_of_test(rng, estimator, units, share)
        print(f"| `{estimator}` | {units:,} | {share:.0%} | {power:.1%} |", flush=True)
        if power > HIGHEST or (power < LOWEST and (estimator, units, share) in promised):
            broken.append(f"{estimator} at {share:.0%}")
    return broken
