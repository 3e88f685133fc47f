"""How often a test with no effect ships or stops, and whether `days_remaining` gives 80% power.

Each arm's mean and variance are drawn from their exact distributions, and go through `combine`.
"""

import math

import numpy as np

from tests.support.trials import day, moments_of, spec_of
from unify_spark import combine, load_spec
from unify_spark.moments.experiment import Cell
from unify_spark.moments.summaries import Summary

DAILY, DAYS = 500, 10
GOAL, GUARDRAIL = {"role": "goal"}, {"role": "guardrail"}
# Totals are scored in batches, which is quicker and gives the same rows.
AS_TOTALS = {
    "source": {},
    "summaries": {name: name for name in ("metric", "n", "mean", "variance")},
}


def normal(rng, n, lift):
    return Summary(n, rng.normal(10 * (1 + lift), 2 / math.sqrt(n)), 4 * rng.chisquare(n - 1))


def binary(rng, n, lift):
    return Summary.read({"n": n, "successes": rng.binomial(n, 0.1 * (1 + lift))}, "a draw")


def looks(rng, spec, days, draw=normal, arms=("new",), lift=0):
    """The decisions on each of these days of one test."""
    cells = [Cell(None, None, arm) for arm in ("old", *arms)]
    totals = {metric.name: dict.fromkeys(cells, Summary()) for metric in spec.metrics}
    for before, now in zip([0, *days], days, strict=False):
        for own in totals.values():
            for cell in cells:
                added = draw(rng, DAILY * (now - before), lift * (cell.arm != "old"))
                own[cell] = Summary.pooled([own[cell], added])
        daily = {cell.arm: [DAILY] * now for cell in cells}
        yield combine(moments_of(totals, daily, day(now)), spec).decisions


def rate(decision, runs, metrics, keys, days, **more):
    """The share of tests in which any treatment gets this decision at any look."""
    rng, spec = np.random.default_rng(0), load_spec(spec_of(metrics, **AS_TOTALS, **keys))
    return np.mean(
        [
            any(
                each.decision == decision
                for look in looks(rng, spec, days, **more)
                for each in look
            )
            for _ in range(runs)
        ]
    )


def power_after_waiting(runs, keys):
    """The days that the third day foretells, and how often a true 1% ships when they are over."""
    rng = np.random.default_rng(1)
    spec = load_spec(spec_of({"y": GOAL}, **AS_TOTALS, smallest_effect="1%", **keys))
    early = [next(looks(rng, spec, [3], lift=0.01))[0] for _ in range(runs)]
    waits = [each.days_remaining for each in early if each.decision == "wait"]
    late = [next(looks(rng, spec, [3 + days], lift=0.01))[0] for days in waits]
    return np.median(waits), np.mean([each.decision == "ship" for each in late]), len(late)


def section():
    one, three = {"y": GOAL}, dict.fromkeys("xyz", GOAL)
    daily, two = list(range(1, DAYS + 1)), {"arms": ("b", "c")}
    sequential = {"sequential": {"planned_units": 2 * DAILY * DAYS}}
    cases = {
        "one goal": ("ship", 1000, one, {}, [DAYS], {}),
        "three goals, two treatments": ("ship", 500, three, {}, [DAYS], two),
        "the same, binary at 10%": ("ship", 500, three, {}, [DAYS], two | {"draw": binary}),
        "three goals, two treatments, `sequential`, 10 looks": (
            "ship",
            150,
            three,
            sequential,
            daily,
            two,
        ),
        "a guardrail, 9 looks before `end`": (
            "stop",
            150,
            one | {"z": GUARDRAIL},
            {"end": day(DAYS)},
            daily[:-1],
            {},
        ),
    }
    broken = []
    print("\n| no effect | tests | decision | share |\n|---|--:|---|--:|")
    for name, (decision, runs, metrics, keys, days, more) in cases.items():
        share = rate(decision, runs, metrics, keys, days, **more)
        print(f"| {name} | {runs:,} | `{decision}` | {share:.1%} |", flush=True)
        if share > 0.05:
            broken.append(f"{decision} with no effect: {name}")
    print("\n| a true gain of `smallest_effect` | tests | `days_remaining` | ships then |")
    print("|---|--:|--:|--:|")
    for name, keys in (("fixed", {}), ("sequential", sequential)):
        days, share, runs = power_after_waiting(400, keys)
        print(f"| {name} | {runs} | {days:.0f} | {share:.0%} |", flush=True)
        if not 0.75 <= share <= 0.87:
            broken.append(f"days_remaining, {name}")
    return broken
