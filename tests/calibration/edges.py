"""The figures that decisions rest on, where the normal interval is weakest."""

import numpy as np

from tests.calibration.coverage import replicated
from tests.support import in_memory
from tests.support.in_memory import yes_or_no
from tests.support.specs import ab_spec

REPLICATIONS = 4000
LEAST_COVERAGE, MOST_CALLED, MOST_KEPT = 0.935, 0.065, 0.065


def rates(rate, treated, controls):
    def draw(rng, lift):
        arms = (("a", controls, rate), ("b", treated, rate * (1 + lift)))
        return {arm: yes_or_no(rng.binomial(n, p, REPLICATIONS), n) for arm, n, p in arms}, {}, rate

    return draw


def counts(rate, treated, controls):
    """A unit that has an event has 1.5 of them on average."""

    def arm(rng, n, chance):
        hit = rng.binomial(n, chance, REPLICATIONS)
        y = rng.geometric(2 / 3, (REPLICATIONS, hit.max())) * (np.arange(hit.max()) < hit[:, None])
        return in_memory.mostly_zero(y, n)

    def draw(rng, lift):
        arms = {"a": arm(rng, controls, rate), "b": arm(rng, treated, rate * (1 + lift))}
        return arms, {}, 1.5 * rate

    return draw


def noisy_means(rng, lift):
    """The control's mean is known to within 10%."""
    arms = {"a": 1, "b": 1 + lift}
    size = (REPLICATIONS, 400)
    return {a: in_memory.plain_vector(rng.normal(m, 2, size)) for a, m in arms.items()}, {}, 1


def log_normal(rng, lift):
    arms = {"a": (4000, 1), "b": (500, 1 + lift)}
    draws = {arm: m * rng.lognormal(-0.5, 1, (REPLICATIONS, n)) for arm, (n, m) in arms.items()}
    return {arm: in_memory.plain_vector(y) for arm, y in draws.items()}, {}, 1


def stores(treated, controls, sigma):
    def arm(rng, n, lift):
        visits = np.ceil(rng.lognormal(8, sigma, (REPLICATIONS, n)))
        rate = rng.lognormal(-(0.22**2) / 2, 0.22, visits.shape) * 0.1 * (1 + lift)
        return in_memory.plain_vector(visits * rate, visits)

    def draw(rng, lift):
        return {"a": arm(rng, controls, 0), "b": arm(rng, treated, lift)}, {"denominator": "d"}, 0.1

    return draw


# Each with its margin, as a share of the control's value.
SCENARIOS = {
    "a rate of 0.01%, 50,000 in each arm": (rates(0.0001, 50_000, 50_000), 3),
    "a rate of 0.1%, 5,000 against 95,000": (rates(0.001, 5000, 95_000), 1),
    "a rate of 0.1%, 95,000 against 5,000": (rates(0.001, 95_000, 5000), 1),
    "a rate of 1%, 5,000 against 95,000": (rates(0.01, 5000, 95_000), 0.3),
    "a rate of 0.1%, 50,000 in each arm": (rates(0.001, 50_000, 50_000), 0.5),
    "a rate of 30%, 40 in each arm": (rates(0.3, 40, 40), 0.8),
    "counts in 0.1% of the units, 5,000 against 95,000": (counts(0.001, 5000, 95_000), 1),
    "means that are known to within 10%": (noisy_means, 0.3),
    "log-normal, 500 against 4,000": (log_normal, 0.2),
    "a ratio over 12 stores": (stores(6, 6, 1.3), 0.5),
    "a ratio over 30 stores": (stores(15, 15, 1.3), 0.3),
    "a ratio over 120 stores": (stores(60, 60, 1.3), 0.2),
    "a ratio over 30 stores of like size": (stores(15, 15, 0.5), 0.2),
}


def with_no_effect(scenario):
    """The coverage, and how often a direction is called."""
    arms, metric, _ = scenario(np.random.default_rng(0), 0)
    rows = replicated(in_memory.experiment(arms), ab_spec(metric))
    covered = [row.figures.ci_lower <= 0 <= row.figures.ci_upper for row in rows]
    return np.mean(covered), np.mean([row.verdict in ("better", "worse") for row in rows])


def kept_at_the_margin(scenario, margin, is_percent):
    arms, metric, level = scenario(np.random.default_rng(1), margin)
    written = f"{100 * margin:g}%" if is_percent else margin * level
    spec = ab_spec(metric | {"direction": "lower", "margin": written})
    rows = replicated(in_memory.experiment(arms), spec)
    return np.mean([row.verdict in ("better", "non_inferior") for row in rows])


def section():
    broken = []
    print("\n| metric | coverage | direction called | margin | kept, in percent | as a number |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, (scenario, margin) in SCENARIOS.items():
        covered, called = with_no_effect(scenario)
        kept = [kept_at_the_margin(scenario, margin, is_percent) for is_percent in (True, False)]
        figures = f"{covered:.1%} | {called:.1%} | {margin:.0%} | {kept[0]:.1%} | {kept[1]:.1%}"
        print(f"| {name} | {figures} |", flush=True)
        if covered < LEAST_COVERAGE or called > MOST_CALLED or max(kept) > MOST_KEPT:
            broken.append(name)
    return broken
