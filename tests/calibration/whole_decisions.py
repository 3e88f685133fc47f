"""Plays whole tests day by day, through `combine`, until a decision ends them."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from tests.calibration import faults
from tests.calibration.decisions import AS_TOTALS
from tests.support import in_memory
from tests.support.trials import day, moments_of, spec_of
from unify_spark import ExperimentMoments, combine, load_spec
from unify_spark.moments.experiment import Cell, VectorKey
from unify_spark.moments.summaries import Summary

DAYS, MORE_RUNS = 7, 4
MOST_FALSE_SHIPS, MOST_LOST_WINNERS, MOST_SHIPS_AT_A_MARGIN, LEAST_OF_EXACT = 0.05, 0.07, 0.06, 0.9
ARMS = ("old", "new")


@dataclass(frozen=True)
class Design:
    """`gain` is a winner's lift. The first guardrail has the `margin`, and the others none."""

    runs: int
    guardrails: int
    secondary: int
    gain: float
    margin: float
    units: int
    share: float = 0.5

    @property
    def metrics(self):
        metrics = {"goal": {"role": "goal"}}
        for i in range(self.guardrails):
            metrics[f"g{i}"] = {"role": "guardrail", "direction": "lower"}
        if self.margin:
            metrics["g0"]["margin"] = f"{100 * self.margin:g}%"
        return metrics | {f"s{i}": {} for i in range(self.secondary)}

    @property
    def sizes(self):
        treated = round(self.units * self.share)
        return {"old": self.units - treated, "new": treated}

    def spec(self, is_sequential):
        keys = {"end": day(DAYS), "allocation": self.sizes, "correction": "holm", **self.keys}
        if is_sequential:
            keys["sequential"] = {"planned_units": self.units}
        return load_spec(
            spec_of({n: m | self.metric_keys for n, m in self.metrics.items()}, **keys)
        )

    keys, metric_keys = {}, {}

    def entering(self, rng):
        """Each day's new units in each arm."""
        treated = rng.binomial(self.units // DAYS, self.share, DAYS)
        return {"old": self.units // DAYS - treated, "new": treated}


@dataclass(frozen=True)
class Rates(Design):
    """Users with yes-or-no outcomes. The goal's rate is 10%, and the others' is `rate`."""

    rate: float = 0.1
    keys = AS_TOTALS

    def counts(self, rng, lifts):
        """The units and each metric's events so far: by arm, and then by day."""
        entering = self.entering(rng)
        events = {
            name: {
                arm: rng.binomial(n, base * (1 + lifts.get(name, 0) * (arm == "new"))).cumsum()
                for arm, n in entering.items()
            }
            for name in self.metrics
            for base in [0.1 if name == "goal" else self.rate]
        }
        return {arm: n.cumsum() for arm, n in entering.items()}, events

    def looks(self, rng, lifts):
        return self.looks_at(*self.counts(rng, lifts))

    def looks_at(self, units, events):
        for i in range(DAYS):
            totals = {
                name: {Cell(None, None, arm): _rate(own[arm][i], units[arm][i]) for arm in ARMS}
                for name, own in events.items()
            }
            yield moments_of(totals, {}, day(i + 1))


def _rate(events, n):
    return Summary(float(n), events / n, events * (1 - events / n))


@dataclass(frozen=True)
class Skewed(Design):
    """Users whose outcomes are log-normal, with sigma 1."""

    def looks(self, rng, lifts):
        entering, moments = self.entering(rng), []
        for i in range(DAYS):
            arms = {
                arm: {
                    VectorKey(name): in_memory.plain_vector(
                        rng.lognormal(0, 1, n[i]) * (1 + lifts.get(name, 0) * (arm == "new"))
                    )
                    for name in self.metrics
                }
                for arm, n in entering.items()
            }
            moments = [ExperimentMoments.merge([*moments, in_memory.experiment(arms)])]
            yield replace(moments[0], as_of=day(i + 1))


@dataclass(frozen=True)
class Stores(Design):
    """All enter on the first day. Sizes are log-normal with sigma 1.3, and each metric is a rate
    per visit that differs by about 20% from store to store."""

    metric_keys = {"denominator": "visits"}  # noqa: RUF012

    def looks(self, rng, lifts):
        arms = {}
        for arm, n in self.sizes.items():
            visits = 1 + rng.poisson(rng.lognormal(6, 1.3, n), (DAYS, n))
            for name in self.metrics:
                rate = rng.lognormal(-2.3, 0.2, n) * (1 + lifts.get(name, 0) * (arm == "new"))
                arms[arm, name] = rng.poisson(visits * rate).cumsum(axis=0), visits.cumsum(axis=0)
        for i in range(DAYS):
            vectors = {
                arm: {
                    VectorKey(name): in_memory.plain_vector(*(1.0 * c[i] for c in arms[arm, name]))
                    for name in self.metrics
                }
                for arm in ARMS
            }
            yield replace(in_memory.experiment(vectors), as_of=day(i + 1))


DESIGNS = {
    "10% rates, 50/50": Rates(500, 1, 0, 0.15, 0.15, 42_000),
    "10% rates, 50/50, many metrics": Rates(200, 20, 60, 0.15, 0.15, 42_000),
    "0.05% rates, 50/50": Rates(200, 20, 0, 0.1, 2, 105_000, rate=0.0005),
    "0.1% rates, 5/95": Rates(500, 5, 10, 0.2, 3, 105_000, 0.05, rate=0.001),
    "log-normal, 5/95": Skewed(300, 3, 0, 0.25, 0.25, 21_000, 0.05),
    "10 stores": Stores(300, 2, 0, 1.5, 1.5, 10),
    "40 stores": Stores(300, 2, 0, 0.6, 0.6, 40),
    "120 stores": Stores(300, 2, 0, 0.35, 0.35, 120),
}
CANARIES = {
    "0.01% rising eightfold, 5/95": (Rates(300, 1, 0, 0, 0, 105_000, 0.05, rate=0.0001), 7),
    "0.1% rising 2.2-fold, 5/95": (Rates(300, 1, 0, 0, 0, 105_000, 0.05, rate=0.001), 1.2),
    "1% rising by 35%, 5/95": (Rates(300, 1, 0, 0, 0, 105_000, 0.05, rate=0.01), 0.35),
    "0.1% rising 4-fold, 1/99": (Rates(300, 1, 0, 0, 0, 105_000, 0.01, rate=0.001), 3),
}

SINGLE_RUNS = 400
# Each says whether the change has an effect, and draws a test.
SINGLE_LOOKS = {
    "the same buyers buy sooner": (False, lambda rng: faults.open_window(rng, 0.5, True)),
    "more buy, in windows that are cut short": (
        True,
        lambda rng: faults.open_window(rng, 0.5, False),
    ),
    "6% fewer activate, and the same buy": (False, lambda rng: _activated(rng, -0.06, 0)),
    "as many activate, and 10% more buy": (True, lambda rng: _activated(rng, 0, 0.1)),
}


def _activated(rng, shift, gain):
    return faults.activated(rng, 0.5, shift, gain, 100_000)


def outcome(looks, spec):
    """The first decision that is not to wait."""
    for moments in looks:
        (made,) = combine(moments, spec).decisions
        if made.decision != "wait":
            break
    return made.decision


def shares(design, is_sequential, lifts, runs=None):
    rng, spec, runs = np.random.default_rng(0), design.spec(is_sequential), runs or design.runs
    found = Counter(outcome(design.looks(rng, lifts), spec) for _ in range(runs))
    return Counter({decision: count / runs for decision, count in found.items()})


def ships(design, is_sequential, lifts):
    """A test with `end` alone can ship only on its last day, so the earlier ones are played only
    if that one would. This affords more runs, where a limit is close."""
    if is_sequential:
        return shares(design, True, lifts)["ship"]
    rng, spec, shipped = np.random.default_rng(0), design.spec(False), 0
    for _ in range(MORE_RUNS * design.runs):
        looks = list(design.looks(rng, lifts))
        shipped += outcome(looks[-1:], spec) == "ship" and outcome(looks, spec) == "ship"
    return shipped / (MORE_RUNS * design.runs)


def harm_found(design, harm, is_sequential, runs=None):
    """How often we stop, and how often Fisher's test finds the harm in the same draws. It has one
    look at the end, or in a sequential test the same daily boundary."""
    rng, spec, ours, exact = np.random.default_rng(0), design.spec(is_sequential), [], []
    for _ in range(runs or design.runs):
        units, events = design.counts(rng, {"g0": harm})
        ours.append(outcome(design.looks_at(units, events), spec) == "stop")
        own = events["g0"]
        everyone, all_events = units["old"] + units["new"], own["old"] + own["new"]
        tails = stats.hypergeom.sf(own["new"] - 1, everyone, all_events, units["new"])
        exact.append(
            (tails < _boundary(everyone, design)).any() if is_sequential else tails[-1] < 0.025
        )
    return np.mean(ours), np.mean(exact)


def _boundary(units, design):
    growth = units * (-2 * np.log(0.05) + np.log(1 - 2 * np.log(0.05))) / design.units
    return stats.norm.sf(np.sqrt(2 * (growth + 1) / growth * np.log(np.sqrt(growth + 1) / 0.05)))


def section():
    broken, kinds = [], {"`end`": False, "`sequential`": True}
    print(
        "\n| test | guardrails | secondary | looks | tests | no effect: ships | a winner: ships "
        "| is stopped or investigated | harm at a margin: ships |"
        "\n|---|--:|--:|---|--:|--:|--:|--:|--:|"
    )
    for name, design in DESIGNS.items():
        for kind, is_sequential in kinds.items():
            gain = {"goal": design.gain}
            winner = shares(design, is_sequential, gain)
            nothing = ships(design, is_sequential, {})
            harmful = ships(design, is_sequential, gain | {"g0": design.margin})
            lost = winner["stop"] + winner["investigate"]
            rates = (nothing, winner["ship"], lost, harmful)
            sizes = f"{design.guardrails} | {design.secondary} | {kind} | {design.runs:,}"
            print(f"| {name} | {sizes} | {' | '.join(f'{r:.1%}' for r in rates)} |", flush=True)
            if (
                nothing > MOST_FALSE_SHIPS
                or lost > MOST_LOST_WINNERS
                or harmful > MOST_SHIPS_AT_A_MARGIN
            ):
                broken.append(f"whole decisions, {name}, {kind}")
    print("\n| one look | ships | is investigated |\n|---|--:|--:|")
    for name, (has_effect, draw) in SINGLE_LOOKS.items():
        rng = np.random.default_rng(0)
        found = Counter(combine(*draw(rng)).decisions[0].decision for _ in range(SINGLE_RUNS))
        shipped, doubted = (found[each] / SINGLE_RUNS for each in ("ship", "investigate"))
        print(f"| {name} | {shipped:.1%} | {doubted:.1%} |", flush=True)
        if doubted > MOST_LOST_WINNERS if has_effect else shipped > MOST_FALSE_SHIPS:
            broken.append(name)
    print("\n| a rare harm | looks | stopped | found by the exact test |\n|---|---|--:|--:|")
    for name, (design, harm) in CANARIES.items():
        for kind, is_sequential in kinds.items():
            ours, exact = harm_found(design, harm, is_sequential)
            print(f"| {name} | {kind} | {ours:.1%} | {exact:.1%} |", flush=True)
            if ours < LEAST_OF_EXACT * exact:
                broken.append(f"a rare harm, {name}, {kind}")
    return broken
