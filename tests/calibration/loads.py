"""How often `stalled_load` fires on tables that are whole, and on ones that lack three days."""

from dataclasses import replace

import numpy as np

from tests.support import in_memory
from tests.support.shop import day
from tests.support.specs import ab_spec
from unify_spark import load_spec
from unify_spark.checks.loads import stalled_load
from unify_spark.checks.subjects import Experiment
from unify_spark.estimators.pairing import Pairing
from unify_spark.rows.units.survey import may_rest

RUNS, BEFORE, NIGHTS, MOST_ALARMS, LEAST_POWER = 70, 14, 28, 0.02, 0.95
# The mean rows on each day from Monday to Sunday, and the shape of a gamma factor for each day.
TABLES = {
    "200 rows a day": ([200] * 7, 20),
    "5 rows a day": ([5] * 7, 20),
    "0.6 rows a day": ([0.6] * 7, 20),
    "0.1 rows a day": ([0.1] * 7, 20),
    "5 rows a day, in bursts": ([5] * 7, 0.5),
    "500 rows a day, in bursts": ([500] * 7, 0.5),
    "rests at weekends": ([200] * 5 + [0, 0], 20),
    "rests on Sundays": ([200] * 6 + [0], 20),
    "rests on Fridays and Saturdays": ([200] * 4 + [0, 0, 200], 20),
}
FAULTS = {"last": [18, 19, 20], "middle": [9, 10, 11], "first": [0, 1, 2], "apart": [4, 10, 16]}
SPEC = load_spec(
    ab_spec(
        metrics=[{"name": "y", "fact": "orders", "outcome": 1}],
        unit="user",
        source={"time": "at"},
        facts={"orders": {"time": "at"}},
    )
)
MOMENTS = in_memory.two_arms(np.arange(4) % 2 == 0, np.arange(4.0))


def by_day(days, counts):
    return {each: int(count) for each, count in zip(days, counts, strict=True) if count}


def statuses(days, counts, before):
    orders = by_day(days, counts)
    loads = {"source": dict.fromkeys(days, 50), "orders by at": orders}
    earlier = {"orders by at": before} if may_rest(orders, days[0], days[-1]) else {}
    pairing = Pairing(replace(MOMENTS, as_of=days[-1], loads=loads, weeks_before=earlier), SPEC)
    return {finding.status for finding in stalled_load(Experiment(pairing, {}))}


def rates(means, shape):
    """The shares of healthy nights that fail or warn, and of each fault that night 21 finds."""
    rng, false, found = np.random.default_rng(0), [], {name: [] for name in FAULTS}
    for run in range(RUNS):
        days = [day(run % 7 + i) for i in range(-BEFORE, NIGHTS)]
        levels = np.array([means[each.weekday()] for each in days])
        counts = rng.poisson(levels * rng.gamma(shape, 1 / shape, len(days)))
        before, days, counts = (
            by_day(days[:BEFORE], counts[:BEFORE]),
            days[BEFORE:],
            counts[BEFORE:],
        )
        false += [statuses(days[:night], counts[:night], before) for night in range(1, NIGHTS + 1)]
        for name, lost in FAULTS.items():
            left = counts[:21].copy()
            left[lost] = 0
            found[name].append(bool(statuses(days[:21], left, before)))
    shares = [np.mean([status in each for each in false]) for status in ("fail", "warn")]
    return shares, [np.mean(each) for each in found.values()]


def section():
    broken = []
    print("\n| table | healthy: withheld | warned | last days lost | middle | first | apart |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, (means, shape) in TABLES.items():
        false, found = rates(means, shape)
        shares = [f"{share:.1%}" for share in false] + [f"{share:.0%}" for share in found]
        print(f"| {name} | {' | '.join(shares)} |")
        if shape > 1 and (
            sum(false) > MOST_ALARMS or (min(means) > 5 and min(found) < LEAST_POWER)
        ):
            broken.append(f"stalled_load, {name}")
    return broken
