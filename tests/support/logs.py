"""Seeded logs of slates and of rankings, from small worlds whose truth is known."""

import numpy as np
import pandas as pd

EXAMINATION = [1.0, 0.6, 0.3]
FIRST_SECOND = pd.Timestamp("2026-03-01", tz="UTC")


def slates(n=600, seed=0, share=None):
    """Slates of one to three slots, and the true gain. With `share`, an A/B test of them."""
    rng = np.random.default_rng(seed)
    old, new = np.array([0.6, 0.3, 0.1]), np.array([0.2, 0.3, 0.5])
    rates = np.array([0.1, 0.3, 0.7])
    request = np.repeat(np.arange(n), rng.integers(1, 4, n))
    is_new = (rng.random(n) < (share or 0))[request]
    action = np.where(is_new, *(rng.choice(3, len(request), p=p) for p in (new, old)))
    rows = pd.DataFrame({"request": request, "user": request // 3, "action": action})
    rows["p0"], rows["p_old"], rows["p_new"] = old[action], old[action], new[action]
    rows["y"] = 1.0 * (rng.random(len(rows)) < rates[action])
    rows["arm"], rows["os"] = np.where(is_new, "new", "old"), np.where(request % 2, "ios", "web")
    rows["f"], rows["v_old"], rows["v_new"] = (
        0.8 * v for v in (rates[action], old @ rates, new @ rates)
    )
    return rows, 2 * (new - old) @ rates


def rankings(n=600, seed=0, items=3):
    """The logger shows the first three items, and the new ranker sorts all of them."""
    rng = np.random.default_rng(seed)
    relevance = rng.uniform(0, 0.6, (n, items))
    looks = np.array(EXAMINATION + [0] * items)
    shown, rank = np.tile(np.arange(items), (n, 1)), (-relevance).argsort(1).argsort(1)
    columns = {
        "query": np.repeat(np.arange(n), items),
        "shown": shown + 1,
        "rank": rank + 1,
        "y": 1.0 * (rng.random(shown.shape) < relevance * looks[shown]),
        "w": looks[rank] / np.where(looks[shown] > 0, looks[shown], np.inf),
        "new_chance": relevance * looks[rank],
        "old_chance": relevance * looks[shown],
    }
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})


def ranking_spec(metric=None, **keys):
    ranks = {"new": "rank", "old": "shown"}
    return {
        "name": "ranker",
        "unit": "query",
        "control": "old",
        "ranking": {"position": "shown", "examination": EXAMINATION, "ranks": ranks},
        "metrics": [{"name": "y", "outcome": "y", **(metric or {})}],
        **keys,
    }


def mean_and_error(values):
    return np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values))


def ratio_and_error(top, bottom):
    ratio = np.sum(top) / np.sum(bottom)
    return ratio, mean_and_error((top - ratio * bottom) / np.mean(bottom))[1]
