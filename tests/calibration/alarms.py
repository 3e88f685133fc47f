"""How often each check fires on healthy data and on its fault, and how often any check fires."""

from collections import Counter

import numpy as np

from tests.calibration.faults import FAULTS
from tests.support import in_memory
from tests.support.specs import ab_spec
from unify_spark import combine
from unify_spark.moments import features

HEALTHY_RUNS, FAULTY_RUNS, WHOLE_RUNS = 100, 25, 150
MOST_ALARMS_OF_ONE, MOST_ALARMS, LEAST_POWER = 0.03, 0.05, 0.7
SPLITS = {"50/50": 0.5, "10/90": 0.1}


def raised(moments, spec):
    return {check.check for check in combine(moments, spec).checks if check.status != "pass"}


def firing_rate(name, share, faulty, runs):
    rng = np.random.default_rng([faulty, round(100 * share)])
    return np.mean([name in raised(*FAULTS[name](rng, share, faulty)) for _ in range(runs)])


def healthy_test(rng, share, lift, n=10_000):
    """Ten metrics over 14 days and eight countries of uneven size and level, which all gain the
    same `lift`. Most have their own earlier value as a covariate."""
    treated, country = rng.random(n) < share, np.minimum(rng.geometric(0.3, n) - 1, 7)
    level, gain = (1 + 0.3 * country) * rng.gamma(3, 1 / 3, n), 1 + lift * treated
    outcomes = {
        "conversion": lambda scale: 1.0 * (rng.random(n) < 0.05 * scale),
        "refund": lambda scale: 1.0 * (rng.random(n) < 0.003 * scale),
        "sessions": lambda scale: 1.0 * rng.poisson(3 * scale),
        "minutes": lambda scale: scale * rng.lognormal(0, 1, n),
        "bytes": lambda scale: scale * rng.lognormal(0, 2, n),
        "spend": lambda scale: (rng.random(n) < 0.02 * scale) * rng.lognormal(3, 1, n),
        "gifts": lambda scale: (rng.random(n) < 0.003 * scale) * rng.lognormal(3, 1.5, n),
        "profit": lambda scale: scale * (rng.lognormal(0, 1.2, n) - 1.5),
    }
    vectors = {
        name: {"y": draw(level * gain), "x0": draw(level)} for name, draw in outcomes.items()
    }
    metrics = [{"name": name, "outcome": name, "covariates": ["before"]} for name in outcomes]
    views, spend = 1.0 + rng.poisson(5 * level), vectors["spend"]["y"]
    vectors["clicks"] = {"y": 1.0 * rng.poisson(0.05 * views * gain), "d": views}
    vectors["capped"], excess = {"y": np.minimum(spend, 100)}, np.maximum(spend - 100, 0)
    metrics += [
        {"name": "clicks", "outcome": "clicks", "denominator": "views"},
        {"name": "capped", "outcome": "spend", "cap": 100},
    ]
    cut = {features.CAPPED: excess > 0, features.EXCESS: excess, features.EXCESS_SQUARES: excess**2}
    moments = in_memory.from_rows(
        treated, vectors, {"country": country}, days=rng.integers(0, 14, n), tallies={"capped": cut}
    )
    allocation = {"a": 1 - share, "b": share}
    return moments, ab_spec(metrics=metrics, segments=["country"], allocation=allocation)


def any_alarm(share, runs):
    """The share of runs with an alarm, and the runs of each check. Half have an effect."""
    rng = np.random.default_rng(round(100 * share))
    found = [raised(*healthy_test(rng, share, 0.1 * (run % 2))) for run in range(runs)]
    return np.mean([bool(names) for names in found]), Counter(n for names in found for n in names)


def section():
    broken = []
    print("\n| check | healthy | the fault | found at 50/50 | at 10/90 |\n|---|--:|---|--:|--:|")
    for name, scenario in FAULTS.items():
        false = np.mean([firing_rate(name, s, False, HEALTHY_RUNS) for s in SPLITS.values()])
        even, uneven = (firing_rate(name, s, True, FAULTY_RUNS) for s in SPLITS.values())
        print(f"| `{name}` | {false:.1%} | {scenario.__doc__} | {even:.0%} | {uneven:.0%} |")
        if false > MOST_ALARMS_OF_ONE or even < LEAST_POWER:
            broken.append(name)
    print("\n| healthy tests | any alarm | from |\n|---|--:|---|")
    for split, share in SPLITS.items():
        rate, counts = any_alarm(share, WHOLE_RUNS)
        sources = ", ".join(f"`{name}` {count}" for name, count in counts.most_common())
        print(f"| {split} | {rate:.1%} | {sources} |", flush=True)
        if rate > MOST_ALARMS:
            broken.append(f"all checks together, {split}")
    return broken
