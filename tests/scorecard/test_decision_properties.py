"""What must hold for any totals."""

from datetime import date, timedelta

import numpy as np
import pytest

from unify_spark import combine_summaries

RANKS = {"stop": 0, "wait": 1, "inconclusive": 1, "ship": 2}
ENDED = {"start": "2026-03-01", "end": "2026-03-14"}
RUNNING = {"start": date.today() - timedelta(3), "end": date.today() + timedelta(10)}
SEQUENTIAL = {"sequential": {"planned_units": 50_000}}
TIMINGS = [{}, ENDED, ENDED, RUNNING, SEQUENTIAL, SEQUENTIAL | ENDED]
DRAWS = 25


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_metric(rng, name, role, sizes):
    """Its keys and its totals. Effects are a few errors, so that many lie near a threshold."""
    keys = {"name": name, "role": role, "direction": pick(rng, ["higher", "lower"])}
    rate = pick(rng, [None, None, 0.0002, 0.004, 0.2])
    mean, variance = (rate, rate * (1 - rate)) if rate else (10, 25)
    error = np.sqrt(variance * (1 / min(sizes.values()) + 1 / max(sizes.values())))
    if role == "guardrail" and rng.random() < 0.5:
        keys["margin"] = pick(rng, [3 * error, f"{min(90, 300 * error / mean):.6f}%"])
    keys["one_sided"] = role == "goal" and rng.random() < 0.2
    good = 1 if keys["direction"] == "higher" else -1
    totals = []
    for arm, n in sizes.items():
        value = mean + (arm != "old") * good * error * rng.normal(2.5 * (role == "goal"), 1.6)
        own = {"mean": value, "variance": variance}
        own = {"successes": max(0, round(value * n))} if rate else own
        totals.append({"metric": name, "arm": arm, "n": n, **own})
    return keys, totals, error


def random_test(rng):
    arms = ["old", "new", "other"][: rng.integers(2, 4)]
    sizes = {arm: pick(rng, [3000, 50_000, 50_000]) for arm in arms}
    roles = ["goal"] * pick(rng, [0, 1, 1, 2]) + ["guardrail"] * rng.integers(1, 4)
    metrics = [random_metric(rng, f"m{i}", role, sizes) for i, role in enumerate(roles)]
    keys = pick(rng, TIMINGS) | {"correction": pick(rng, ["none", "holm", "bh"])}
    if "goal" in roles:
        keys["smallest_effect"] = pick(rng, [None, None, "2%", "80%"])
    return metrics, keys | {"allocation": pick(rng, [None, sizes])}, sizes


def decisions(metrics, keys, order=list):
    totals = order([row for _, own, _ in metrics for row in own])
    listed = order([metric for metric, _, _ in metrics])
    card = combine_summaries(totals, control="old", metrics=listed, **keys)
    return {each.treatment: each.decision for each in card.decisions}


@pytest.mark.parametrize("seed", range(4))
def test_a_secondary_metric_never_changes_a_decision(seed):
    rng = np.random.default_rng(seed)
    for _ in range(DRAWS):
        metrics, keys, sizes = random_test(rng)
        # They may count other units than the goals do, and in other proportions.
        others = [{arm: n * rng.integers(1, 4) for arm, n in sizes.items()} for _ in range(12)]
        more = [random_metric(rng, f"s{i}", "secondary", own) for i, own in enumerate(others)]
        assert decisions(more + metrics, keys) == decisions(metrics, keys)


@pytest.mark.parametrize("seed", range(4))
def test_a_better_goal_or_a_less_harmed_guardrail_never_makes_a_decision_worse(seed):
    rng = np.random.default_rng(seed)
    for _ in range(DRAWS):
        metrics, keys, _ = random_test(rng)
        before = decisions(metrics, keys)
        for _ in range(4):
            metric, totals, error = pick(rng, metrics)
            row, step = totals[1], error * rng.exponential(1)
            step *= 1 if metric["direction"] == "higher" else -1
            if "mean" in row:
                row["mean"] += step
            else:
                row["successes"] = max(0, row["successes"] + round(step * row["n"]))
            after = decisions(metrics, keys)
            assert all(RANKS[after[arm]] >= RANKS[before[arm]] for arm in after), (metrics, keys)
            before = after


@pytest.mark.parametrize("seed", range(2))
def test_the_order_of_metrics_and_arms_does_not_matter(seed):
    rng = np.random.default_rng(seed)

    def shuffled(items):
        return [items[i] for i in rng.permutation(len(items))]

    for _ in range(DRAWS):
        metrics, keys, sizes = random_test(rng)
        planned = keys["allocation"] and dict(shuffled(list(sizes.items())))
        assert decisions(metrics, keys | {"allocation": planned}, shuffled) == decisions(
            metrics, keys
        )


def test_the_random_tests_reach_every_decision_that_totals_can():
    rng = np.random.default_rng(0)
    found = {made for _ in range(60) for made in decisions(*random_test(rng)[:2]).values()}
    assert found == set(RANKS)
