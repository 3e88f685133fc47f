"""Simulated experiments with known effects. Each gives (moments, spec, true effect) for a batch of
replications, one to a segment value, so that the product's own second stage is what is measured."""

from functools import partial

import numpy as np
from scipy import stats

from tests.support import in_memory
from tests.support.specs import ab_spec, log_spec
from unify_spark.moments.experiment import VectorKey

ON_POLICY = ["dim", "radim", "cuped", "lin", "beta_ips", "beta_dr"]
OFF_POLICY = ["ips", "snips", "beta_ips", "dr", "beta_dr"]


def binary(rng, shape, treated, rate=0.1):
    x = rng.random(shape)
    return {
        "y": 1.0 * (rng.random(shape) < 2 * rate * x * (1 + 0.1 * treated)),
        "f": 2 * rate * x,
    }, 0.1 * rate


def skewed(rng, shape, treated, sigma=0.7):
    x = rng.lognormal(0, sigma, shape)
    y = x * rng.lognormal(0, sigma, shape) * (1 + 0.1 * treated)
    return {"y": y, "f": x}, 0.1 * np.exp(sigma**2)


def ratio(rng, shape, treated):
    """Revenue per order, with 12 orders on average."""
    price = rng.gamma(4, 5, shape)
    d = 1.0 + rng.poisson(11, shape)
    return {
        "y": d * (price + treated) + np.sqrt(d) * rng.normal(0, 8, shape),
        "d": d,
        "f": 12 * price,
    }, 1


def clustered(rng, shape, treated):
    """A rate per row, where a unit's rows are alike and their number is skewed."""
    taste, d = 0.8 * rng.beta(2, 6, shape), 1.0 * rng.geometric(0.15, shape)
    return {
        "y": 1.0 * rng.binomial(d.astype(int), taste * (1 + 0.05 * treated)),
        "d": d,
        "f": taste / 0.15,
    }, 0.01


def ab_test(outcome, units, share, rng, replications):
    arms = {}
    for arm, size in (("a", units - round(units * share)), ("b", round(units * share))):
        columns, truth = outcome(rng, (replications, size), arm == "b")
        arms[arm] = in_memory.plain_vector(**columns)
    metric = {"prediction": "f", "denominator": "d" if "d" in columns else None}
    return in_memory.experiment(arms), ab_spec(metric, estimators=ON_POLICY), truth


def quantiles(q, units, share, rng, replications):
    arms = {}
    for arm, size in (("a", units - round(units * share)), ("b", round(units * share))):
        y = rng.lognormal(0.1 * (arm == "b"), 1, (replications, size))
        arms[arm] = in_memory.quantile_vector(y, q)
    return (
        in_memory.experiment(arms),
        ab_spec({"quantile": q}),
        np.exp(stats.norm.ppf(q)) * np.expm1(0.1),
    )


RATES = np.linspace(0.02, 0.2, 10)


def _policy(tilt):
    scores = np.exp(tilt * np.linspace(-1, 1, len(RATES)))
    return scores / scores.sum()


def _decisions(rng, shape, serving, logging, new, old, per_unit):
    """The vectors of one arm or log. A unit's decisions share a taste that the model half knows."""
    action = rng.choice(len(RATES), (*shape, per_unit), p=serving)
    taste = 0.4 * rng.random((*shape, 1))
    y = 1.0 * (rng.random(action.shape) < RATES[action] + taste)
    model = 0.8 * RATES
    f, v_new, v_old = (
        part + taste / 2 + 0 * y for part in (model[action], new @ model, old @ model)
    )
    flat = [
        a.reshape(shape[0], -1)
        for a in (y, (new / logging)[action], (old / logging)[action], f, v_new, v_old)
    ]
    roll_up = (lambda a: a.reshape(*shape, per_unit).sum(axis=2)) if per_unit > 1 else None
    return in_memory.weighted_vectors(*flat, roll_up) | {
        VectorKey("y"): in_memory.plain_vector(y.sum(axis=2))
    }


_AWARE = {"prediction": "f", "policy_predictions": {"new": "v", "old": "v"}}


def log(tilt, units, per_unit, rng, replications):
    logging, new = _policy(-tilt), _policy(0.5)
    vectors = _decisions(rng, (replications, units), logging, logging, new, logging, per_unit)
    del vectors[VectorKey("y")]
    spec = log_spec(_AWARE, estimators=OFF_POLICY, unit="user" if per_unit > 1 else None)
    return in_memory.experiment({None: vectors}), spec, per_unit * (new - logging) @ RATES


def overlap(units, share, per_unit, rng, replications):
    new, old = _policy(0.5), _policy(0)
    mixture = share * new + (1 - share) * old
    arms = {
        arm: _decisions(
            rng, (replications, round(units * part)), policy, mixture, new, old, per_unit
        )
        for arm, policy, part in (("old", old, 1 - share), ("new", new, share))
    }
    keys = {"allocation": {"old": 1 - share, "new": share}, "policies": {"old": "p", "new": "q"}}
    spec = ab_spec(
        _AWARE, control="old", estimators=OFF_POLICY, unit="user" if per_unit > 1 else None, **keys
    )
    return in_memory.experiment(arms), spec, per_unit * (new - old) @ RATES


SPLITS = {"50/50": 0.5, "10/90": 0.1}
OUTCOMES = {"binary, 10%": binary, "log-normal": skewed, "ratio": ratio, "clustered": clustered}

REALISTIC = {
    **{
        f"{name}, 10,000 units, {split}": partial(ab_test, outcome, 10_000, share)
        for name, outcome in OUTCOMES.items()
        for split, share in SPLITS.items()
    },
    "median, 10,000 units, 50/50": partial(quantiles, 0.5, 10_000, 0.5),
    "90th percentile, 10,000 units, 10/90": partial(quantiles, 0.9, 10_000, 0.1),
    "log, 10,000 decisions": partial(log, 0.5, 10_000, 1),
    "log, 2,000 units of 5 decisions": partial(log, 0.5, 2000, 5),
    **{
        f"overlap, 10,000 decisions, {split}": partial(overlap, 10_000, share, 1)
        for split, share in SPLITS.items()
    },
    "overlap, 2,000 units of 5 decisions": partial(overlap, 2000, 0.5, 5),
}
# A warning does not excuse these.
HEAVY = {"log with heavy weights, 2,000 decisions": partial(log, 3.5, 2000, 1)}
THIN = {
    "log-normal, 200 units, 10/90": partial(ab_test, skewed, 200, 0.1),
    "log-normal, 1,000 units, 10/90": partial(ab_test, skewed, 1000, 0.1),
    "very skewed, 3,000 units, 10/90": partial(ab_test, partial(skewed, sigma=1.3), 3000, 0.1),
    "clustered, 100 units, 10/90": partial(ab_test, clustered, 100, 0.1),
    "clustered, 600 units, 10/90": partial(ab_test, clustered, 600, 0.1),
    "binary, 0.4%, 10,000 units, 10/90": partial(ab_test, partial(binary, rate=0.004), 10_000, 0.1),
    "binary, 2%, 10,000 units, 10/90": partial(ab_test, partial(binary, rate=0.02), 10_000, 0.1),
    "99th percentile, 3,000 units, 10/90": partial(quantiles, 0.99, 3000, 0.1),
    **HEAVY,
}
