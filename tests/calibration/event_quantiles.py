"""Quantiles of events. Their error is worked out in the scan, so Sail runs the whole product."""

import tempfile

import numpy as np
import pandas as pd
from scipy import stats

import unify_spark
from tests.support.specs import ab_spec
from unify_spark.engine.session import sail_session

REPLICATIONS, USERS = 400, 1000
LOWEST = 0.928  # Two simulation errors below 95%.


def _requests(rng):
    """Each replication is a segment value. A user's requests are alike, and a few make many."""
    users = REPLICATIONS * USERS
    user = np.repeat(np.arange(users), np.ceil(rng.lognormal(0.8, 1.1, users)).astype(int))
    smooth = np.exp(
        rng.normal(0, 0.6, users)[user] + rng.normal(0, 0.8, len(user)) + 0.1 * (user % 2)
    )
    rows = {"user": user, "arm": user % 2, "rep": user // USERS, "smooth": smooth}
    return pd.DataFrame(rows).assign(tied=np.floor(3 * smooth / np.exp(0.1 * (user % 2))))


def section():
    sail_session()
    cases = {
        "90th percentile of requests, heavy users": (
            "smooth",
            0.9,
            np.exp(stats.norm.ppf(0.9)) * np.expm1(0.1),
        ),
        "median of whole numbers, on a tie's edge": ("tied", 0.5, 0),
    }
    metrics = [
        {"name": name, "outcome": outcome, "quantile": q, "quantile_of": "events"}
        for name, (outcome, q, _) in cases.items()
    ]
    with tempfile.TemporaryDirectory() as folder:
        _requests(np.random.default_rng(0)).to_parquet(f"{folder}/requests.parquet")
        keys = {"source": {"path": folder}, "control": 0, "unit": "user", "segments": ["rep"]}
        card = unify_spark.run(ab_spec(metrics=metrics, **keys))
    print(f"\n| quantile of events, {USERS:,} users | coverage |\n|---|--:|")
    broken = []
    for name, (*_, truth) in cases.items():
        rows = [row for row in card.rows if row.metric == name and row.segment]
        covered = np.mean([row.ci_lower <= truth <= row.ci_upper for row in rows])
        print(f"| {name} | {covered:.1%} |")
        broken += [name] * int(covered < LOWEST)
    return broken
