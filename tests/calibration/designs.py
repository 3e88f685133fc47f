"""Designs and awkward outcomes, with no effect on average: how often intervals hold that truth,
and how often a winner is called all the same."""

from functools import partial

import numpy as np

from tests.calibration.coverage import coverage, listed
from tests.support import in_memory
from tests.support.specs import ab_spec

REPLICATIONS = 2000
LOWEST_COVERAGE, MOST_VERDICTS = 0.935, 0.065
PHASES = [
    {"start": "2026-03-01", "allocation": {"a": 19, "b": 1}},
    {"start": "2026-03-08", "allocation": {"a": 1, "b": 1}},
]


def _replicated(units, replications):
    return np.repeat(np.arange(replications), units), units * replications


def strata(is_ratio, rng, replications):
    rep, n = _replicated(3000, replications)
    block, x = rng.integers(0, 3, n), rng.normal(size=n)
    treated = rng.random(n) < np.array([0.1, 0.5, 0.8])[block]
    y = 10 + 2 * block + x + (1 + block) * rng.normal(size=n)
    columns = {"y": y, "x0": x}
    if is_ratio:
        columns["d"] = 1.0 + rng.poisson(2 + block)
        columns["y"] = y * columns["d"]
    metric = {"covariates": ["x"], "denominator": "d" if is_ratio else None}
    spec = ab_spec(metric, strata=["block"], estimators=["dim", "cuped", "lin", "beta_ips"])
    return in_memory.from_rows(treated, {"y": columns}, {"rep": rep}, [block]), spec, 0


def blocks(size, count, rng, replications):
    """Half of each block is treated."""
    rep, n = _replicated(size * count, replications)
    block, x = np.arange(n) // size, rng.normal(size=n)
    y = 3 * rng.normal(size=n // size)[block] + x + rng.normal(size=n)
    moments = in_memory.from_rows(
        np.arange(n) % 2 == 0, {"y": {"y": y, "x0": x}}, {"rep": rep}, [block % count]
    )
    spec = ab_spec({"covariates": ["x"]}, strata=["block"], estimators=["dim", "cuped", "lin"])
    return moments, spec, 0


def phases(rate, rng, replications):
    """Conversion is twice as high in the first phase."""
    rep, n = _replicated(5000, replications)
    phase = rng.integers(0, 2, n)
    treated, y = rng.random(n) < np.array([0.05, 0.5])[phase], rng.random(n) < rate * (2 - phase)
    starts = np.array([each["start"] for each in PHASES], "datetime64[D]")[phase]
    moments = in_memory.from_rows(treated, {"y": {"y": y}}, {"rep": rep}, [starts])
    return moments, ab_spec(phases=PHASES, source={"path": "rows", "time": "at"}), 0


def tied_median(share, metric, rng, replications):
    """Just over half of the counts are at most 2."""
    edges = [0.1, 0.28, 0.52, 0.8]
    arms = {
        arm: in_memory.quantile_vector(
            1.0 * np.searchsorted(edges, rng.random((replications, round(4000 * part)))), 0.5
        )
        for arm, part in (("a", 1 - share), ("b", share))
    }
    return in_memory.experiment(arms), ab_spec({"quantile": 0.5, **metric}), 0


def small_arm(outcome, units, rng, replications):
    """A tenth of the units are treated."""
    arms = {}
    for arm, size in (("a", units * 9 // 10), ("b", units // 10)):
        columns = outcome(rng, (replications, size), arm == "b")
        arms[arm] = in_memory.vector_of(columns)
    metric = {"covariates": ["x"] * ("x0" in columns)}
    metric["denominator"] = "d" if "d" in columns else None
    return in_memory.experiment(arms), ab_spec(metric, estimators=["dim", "cuped", "lin"]), 0


def signed_skew(rng, shape, treated):
    return {"y": rng.lognormal(0, 1.3, shape) - 3}


def sparse_spend(rng, shape, treated):
    return {"y": (rng.random(shape) < 0.02) * rng.lognormal(3, 1, shape)}


def sparse_rest(rng, shape, treated):
    """The covariate explains all but a few large purchases."""
    x = rng.normal(100, 30, shape)
    return {"y": x + (rng.random(shape) < 0.01) * rng.exponential(40, shape), "x0": x}


def other_slopes(count, rng, shape, treated):
    x = rng.normal(size=(count, *shape))
    y = (3 if treated else -1) * x[0] + x.sum(axis=0) + rng.normal(size=shape)
    return {"y": y} | in_memory.covariates(*x)


def curved(rng, shape, treated):
    x = rng.exponential(size=shape)
    return {"y": x**2 + rng.normal(size=shape), "x0": x}


def fanning(rng, shape, treated):
    """The slopes differ, and the noise grows with a skewed covariate."""
    x = rng.lognormal(0, 0.7, shape)
    return {"y": (1 + 2 * treated) * (x - np.exp(0.245)) + x * rng.normal(size=shape), "x0": x}


def rare_level(rng, shape, treated):
    """One customer in 200 is a firm, and spends far more."""
    is_firm = 1.0 * (rng.random(shape) < 0.005)
    y = 10 + 100 * is_firm + rng.normal(size=shape)
    return {"y": y, "x0": is_firm, "x0=person": 1 - is_firm}


def ratio_slopes(rng, shape, treated):
    x, d = rng.normal(size=shape), 1.0 + rng.poisson(3, shape)
    return {"y": d * (10 + (3 if treated else 1) * x + rng.normal(size=shape)), "d": d, "x0": x}


REALISTIC = {
    "3 strata at 10%, 50% and 80%, 3,000 units": partial(strata, False),
    "the same, with a ratio": partial(strata, True),
    "50 matched pairs": partial(blocks, 2, 50),
    "50 blocks of 4": partial(blocks, 4, 50),
    "phases at 5% and 50%, rate 15%, 5,000 units": partial(phases, 0.1),
    "tied median, 4,000 units, 50/50": partial(tied_median, 0.5, {}),
    "tied median, 4,000 units, 10/90": partial(tied_median, 0.1, {}),
    "the same, one-sided": partial(tied_median, 0.1, {"one_sided": True}),
    "slopes differ, 1 covariate, 300 units": partial(small_arm, partial(other_slopes, 1), 300),
    "slopes differ, 10 covariates, 500 units": partial(small_arm, partial(other_slopes, 10), 500),
    "slopes differ, a ratio, 1,000 units": partial(small_arm, ratio_slopes, 1000),
    "slopes differ, uneven noise, 1,000 units": partial(small_arm, fanning, 1000),
}
THIN = {
    "phases at 5% and 50%, rate 1.5%, 5,000 units": partial(phases, 0.01),
    "signed and skewed, 1,000 units": partial(small_arm, signed_skew, 1000),
    "2% spend, 5,000 units": partial(small_arm, sparse_spend, 5000),
    "sparse after adjustment, 3,000 units": partial(small_arm, sparse_rest, 3000),
    "curved in the covariate, 1,000 units": partial(small_arm, curved, 1000),
    "a rare text value, 2,000 units": partial(small_arm, rare_level, 2000),
}


def section():
    broken = []
    for title, group in (("no effect", REALISTIC), ("no effect, thin data", THIN)):
        print(f"\n| {title} | coverage | warned | winner called |\n|---|---|--:|--:|")
        for name, scenario in group.items():
            found = coverage(scenario, REPLICATIONS)
            covered, warned, called = (
                {estimator: shares[kind] for estimator, shares in found.items()}
                for kind in ("covered", "warned", "called")
            )
            last = list(warned.values())[-1]
            print(f"| {name} | {listed(covered)} | {last:.0%} | {max(called.values()):.1%} |")
            is_covered = group is THIN or min(covered.values()) >= LOWEST_COVERAGE
            if not is_covered or max(called.values()) > MOST_VERDICTS:
                broken.append(name)
    return broken
