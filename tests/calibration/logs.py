"""Intervals under heavy weights beside vw-estimators', and tests that were planned from a log."""

from typing import NamedTuple

import numpy as np
from estimators.bandits import cressieread
from scipy import stats

from tests.calibration.coverage import replicated
from tests.support import in_memory
from tests.support.specs import log_spec
from unify_spark.records.drafts import Figures

REPLICATIONS, BATCH = 2000, 250
LOWEST = 0.935
_VW_SUMS = {"sumw": (1, 0), "sumwsq": (2, 0), "sumwr": (1, 1), "sumwsqr": (2, 1)}


class World(NamedTuple):
    """Each action's chance under the logger and the candidate, and its chance of a click."""

    logging: np.ndarray
    new: np.ndarray
    rates: np.ndarray
    rows: int

    @property
    def truth(self):
        return (self.new - self.logging) @ self.rates

    @property
    def max_weight(self):
        return float((self.new / self.logging).max())

    def draw(self, rng, replications):
        shape = (replications, self.rows)
        action = np.searchsorted(self.logging.cumsum()[:-1], rng.random(shape))
        return (self.new / self.logging)[action], 1.0 * (rng.random(shape) < self.rates[action])


def rare_action(chance, share, rate, rows):
    logging = np.array([0.6, 0.4 - chance, chance])
    new = np.array([0.4 * (1 - share), 0.6 * (1 - share), share])
    return World(logging, new, np.array([0.1, 0.15, rate]), rows)


def tilted(tilt, rows, best_rate=0.4, actions=30):
    logging, new = (np.exp(each * np.linspace(-1, 1, actions)) for each in (-tilt, 0.5))
    rates = best_rate * np.linspace(0.05, 1, actions)
    return World(logging / logging.sum(), new / new.sum(), rates, rows)


WORLDS = {
    "even weights, 2,000 rows": tilted(0.5, 2000),
    "weights to 30, 10,000 rows": tilted(2.2, 10_000),
    "the same, with 1% clicks": tilted(2.2, 10_000, 0.02),
    "weights to 120, 10,000 rows": tilted(3, 10_000),
    "weights to 270, 2,000 rows": tilted(3.5, 2000),
    "weights to 4,000, 2,000 rows": tilted(5, 2000),
    "an action drawn 0.2 times, 1,000 rows": rare_action(0.0002, 0.5, 0.6, 1000),
    "an action drawn once, 1,000 rows": rare_action(0.001, 0.5, 0.6, 1000),
    "an action drawn 5 times, 5,000 rows": rare_action(0.001, 0.1, 0.8, 5000),
    "an action drawn 20 times, 5,000 rows": rare_action(0.004, 0.2, 0.9, 5000),
    "an action drawn 60 times, 10,000 rows": rare_action(0.006, 0.2, 0.7, 10_000),
}


def our_intervals(w, y, **keys):
    """The headline's ends, and those of the normal interval around it."""
    moments = in_memory.experiment({None: in_memory.weighted_vectors(y, w, np.ones_like(w))})
    spec = log_spec(policies={"new": "p_new", "old": "p0"}, estimators=["beta_ips"], **keys)
    rows = replicated(moments, spec)
    found = Figures(*np.transpose([row.figures for row in rows]))
    reach = stats.t.ppf(0.975, found.df) * found.std_error
    normal = np.column_stack([found.estimate - reach, found.estimate + reach])
    return np.column_stack([found.ci_lower, found.ci_upper]), normal


def empirical_likelihood(w, y, max_weight):
    """vw's interval for the candidate's value, from the sums that its `add_example` would keep."""
    ends = []
    for weights, rewards in zip(w, y, strict=True):
        interval = cressieread.IntervalImpl(0, max_weight, 0, 1, empirical_r_bounds=False)
        interval.n, interval.sumwsqrsq = len(weights), weights**2 @ rewards**2
        for name, (of_weight, of_reward) in _VW_SUMS.items():
            setattr(interval, name, weights**of_weight @ rewards**of_reward)
        ends.append(interval.get())
    return np.array(ends)


def compared(world, replications, seed=0):
    """For each kind of interval, its coverage and its median width."""
    ends = {name: [] for name in ("normal", "ours", "stated", "vw")}
    for batch in range(replications // BATCH):
        w, y = world.draw(np.random.default_rng([seed, batch]), BATCH)
        ours, normal = our_intervals(w, y)
        stated, _ = our_intervals(w, y, max_weight=world.max_weight)
        # vw bounds one policy's value, so it is told the control's.
        theirs = empirical_likelihood(w, y, world.max_weight) - world.logging @ world.rates
        for name, found in zip(ends, (normal, ours, stated, theirs), strict=True):
            ends[name].append(found)
    found = {name: np.concatenate(parts).T for name, parts in ends.items()}
    return {
        name: (np.mean((low <= world.truth) & (world.truth <= high)), np.nanmedian(high - low))
        for name, (low, high) in found.items()
    }


def section():
    broken = []
    print(
        "\n| log | normal | the headline | with `max_weight` | vw-estimators |\n" + "|---" * 5 + "|"
    )
    for name, world in WORLDS.items():
        found = compared(world, REPLICATIONS)
        cells = " | ".join(f"{held:.1%}, {width:.3f}" for held, width in found.values())
        print(f"| {name} | {cells} |", flush=True)
        if min(found["ours"][0], found["stated"][0]) < LOWEST:
            broken.append(name)
    return broken
