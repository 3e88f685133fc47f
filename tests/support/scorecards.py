"""Scorecards for the report's tests, made without Spark."""

import dataclasses

import numpy as np

from tests.support import in_memory, tables
from tests.support.specs import log_spec
from unify_spark import combine, combine_summaries

HOSTILE = ["<b>x</b>", "=1+1", "@SUM(A1)", "-5", "[red]", "o'clock", ":smile:", "\x1b[2J", "W" * 90]


def hostile_scorecard():
    metric = "<img src=x onerror=alert(1)> | *y*"
    summaries = [
        {"metric": metric, "arm": arm, "n": 500, "mean": mean, "variance": 4e15}
        | ({"segment": "<s>", "segment_value": value} if value else {})
        for value in (None, *HOSTILE)
        for arm, mean in (("a", -1.2e8), ("</style><script>", -4.4e8))
    ]
    return combine_summaries(summaries, control="a", name="</title><u>")


def large_scorecard():
    """Fifty metrics of very different sizes."""
    rng = np.random.default_rng(0)
    summaries = [
        {"metric": f"sessions_per_user_{i}", "arm": arm, "n": n, "variance": 25.0 * scale**2}
        | {"mean": scale * (5 + lift * (arm == "new") + rng.normal(0, 5 / np.sqrt(n)))}
        | ({"segment": "platform", "segment_value": value} if value else {})
        for i, scale, lift in zip(
            range(50), 10.0 ** rng.integers(-3, 4, 50), rng.normal(0, 0.07, 50), strict=True
        )
        for value in (None, "android", "ios", "web")
        for arm, n in (("old", 20_000), ("new", 20_100))
    ]
    return combine_summaries(
        summaries, control="old", name="checkout", allocation={"old": 1, "new": 1}
    )


def log_scorecard(as_of=None, rows=3000):
    y, p0, p_new, p_old = tables.columns(tables.decisions()[:rows], "y", "p0", "p_new", "p_old")
    moments = in_memory.experiment(
        {None: in_memory.weighted_vectors(y, 0.5 * p_new / p0, p_old / p0)}
    )
    return combine(dataclasses.replace(moments, as_of=as_of), log_spec())
