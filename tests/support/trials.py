"""Tests whose moments are written down rather than scanned, for decisions and their reports."""

import dataclasses
from datetime import date, timedelta

import numpy as np

from tests.support import in_memory
from unify_spark import combine
from unify_spark.moments.experiment import Cell, Entry
from unify_spark.moments.summaries import Summary, summarised_moments

START = date(2026, 3, 1)
GUARDRAIL = {"direction": "lower", "margin": "2%"}
METRICS = {"revenue": {"role": "goal"}, "scrolls": {}, "latency": GUARDRAIL}


def day(number):
    """Day 1 is the first."""
    return START + timedelta(number - 1)


def spec_of(metrics, **keys):
    listed = [{"name": name, "outcome": name, **more} for name, more in metrics.items()]
    base = {"name": "checkout", "source": {"time": "at"}, "arm": "arm", "control": "old"}
    return base | {"metrics": listed} | keys


def moments_of(summaries, daily, as_of):
    """`summaries` are by metric and then cell, and `daily` has each arm's entries by day."""
    entries = {
        Entry(day(number), arm): units
        for arm, counts in daily.items()
        for number, units in enumerate(counts, start=1)
        if units
    }
    return dataclasses.replace(summarised_moments(summaries), as_of=as_of, entries=entries)


def trial(lifts=None, metrics=METRICS, daily=(500,) * 10, arms=("new",), on=10, **keys):
    """Every metric has a mean of 10 and a deviation of 2, so that at the default size a lift of
    0.4% is one standard error. `lifts` are by metric, or by metric and arm."""
    lifts, n, everyone = lifts or {}, sum(daily), ("old", *arms)

    def summary(metric, arm):
        lift = lifts.get((metric, arm), lifts.get(metric, 0) * (arm != "old"))
        return Summary(n, 10 * (1 + lift), 4 * (n - 1))

    summaries = {m: {Cell(None, None, a): summary(m, a) for a in everyone} for m in metrics}
    moments = moments_of(summaries, dict.fromkeys(everyone, daily), on and day(on))
    return combine(moments, spec_of(metrics, **keys))


def weekly_scorecard():
    """Three weeks of entry with a growing effect, and a covariate."""
    rng, arms = np.random.default_rng(0), {}
    for arm, lifts in (("old", [0, 0, 0]), ("new", [0.1, 0.4, 0.8])):
        x = rng.normal(10, 2, (3, 2100))
        arms[arm] = in_memory.plain_vector(x + rng.normal(np.c_[lifts], 2, x.shape), x=[x])
    moments = in_memory.experiment(arms)
    cells = [
        cell._replace(segment="entry_week", value=str(int(cell.value) + 1))
        if cell.segment
        else cell
        for cell in moments.cells
    ]
    entries = {Entry(day(number), arm): 100 for number in range(1, 22) for arm in arms}
    spec = spec_of({"y": {"covariates": ["x"]}}, segments=["entry_week"])
    return combine(dataclasses.replace(moments, cells=cells, entries=entries), spec)


def each_decision():
    return {
        "ship": trial({"revenue": 0.03, "scrolls": -0.01}),
        "stop": trial({"revenue": 0.03, "latency": 0.05}),
        "wait": trial({"revenue": 0.003}, smallest_effect="0.5%"),
        "investigate": trial({"revenue": 0.03}, allocation={"old": 3, "new": 2}),
        "inconclusive": trial(end=day(10), on=12),
    }
