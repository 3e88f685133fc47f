"""Seeded pandas tables for the Spark tests."""

import numpy as np
import pandas as pd


def users(n=900, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "id": np.arange(n),
            "arm": rng.choice(["a", "b", "c"], n, p=[0.5, 0.3, 0.2]),
            "country": rng.choice(["nl", "be", "NA"], n),
            "os": rng.choice(["ios", "web"], n),
            "x": rng.normal(5, 2, n),
            "x2": rng.exponential(1, n),
            "d": 1.0 + rng.poisson(11, n),
        }
    )
    effect = (table.arm == "b") * 0.5 + (table.country == "nl") * 3
    table["y"] = 2 * table.x + table.x2 + effect + rng.normal(0, 1, n)
    table["f"] = 1.8 * table.x
    return table


def decisions(n=1500, seed=0, shares=None):
    """A log under p0; or, with `shares`, a test whose arms are served by their own policies."""
    rng = np.random.default_rng(seed)
    base = rng.normal(size=(n, 4))
    policies = {}
    for name, spread in (("p0", 0.3), ("p_old", 0.2), ("p_new", 0.5), ("p_alt", 0.5)):
        scores = np.exp(0.5 * base + spread * rng.normal(size=(n, 4)))
        policies[name] = scores / scores.sum(axis=1, keepdims=True)
    table = pd.DataFrame({"user": rng.integers(0, n // 5, n), "context": rng.normal(size=n)})
    serving = policies["p0"]
    if shares:
        arms = rng.choice(list(shares), n // 5, p=list(shares.values()))
        table["arm"] = arms[table.user]
        serving = np.array([policies[f"p_{arm}"][i] for i, arm in enumerate(table.arm)])
    action = (serving.cumsum(axis=1) < rng.random((n, 1))).sum(axis=1)
    model = 3 + table.context.to_numpy()[:, None] + np.arange(4)
    table["action"] = action
    table["f"] = model[np.arange(n), action]
    table["y"] = table.f + rng.normal(size=n) + np.sin(table.user)
    table["d"] = 1.0 + rng.poisson(1 + action)
    for name, chances in policies.items():
        table[name] = chances[np.arange(n), action]
        table[f"v{name[1:]}"] = (chances * model).sum(axis=1)
        table[[f"{name}_{a}" for a in range(4)]] = chances
    return table


def pair(table, treatment="b", control="a"):
    rows = table[table.arm.isin([treatment, control])]
    return rows, (rows.arm == treatment).to_numpy()


def columns(table, *names):
    return [table[name].to_numpy(float) for name in names]
