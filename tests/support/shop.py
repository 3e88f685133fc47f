"""Raw exposures and orders, and their scorecard's inputs worked out in pandas."""

from datetime import date, timedelta

import numpy as np
import pandas as pd

START = pd.Timestamp("2026-03-01", tz="UTC")


def day(number):
    return date(2026, 3, 1) + timedelta(number)


def _moments(rng, size, first_day, days):
    return START + pd.to_timedelta(first_day * 86400 + rng.integers(0, days * 86400, size), "s")


def raw_tables(seed=0, users=300, days=12):
    """`arrives` is the number of the first night on which a row can be seen."""
    rng = np.random.default_rng(seed)
    size = 4 * users
    exposures = pd.DataFrame(
        {
            "experiment": rng.choice(["one", "two"], size),
            "user": rng.integers(0, users, size),
            "at": _moments(rng, size, 0, days),
            "os": rng.choice(["ios", "web"], size),
            "seconds": rng.exponential(30, size),
            "warmth": rng.normal(size=size),
        }
    )
    crossed = rng.random(size) < 0.002
    exposures["arm"] = np.where((exposures.user % 2 == 0) ^ crossed, "a", "b")
    size = 12 * users
    orders = pd.DataFrame(
        {
            "buyer": rng.integers(0, users + 50, size).astype(str),
            "at": _moments(rng, size, -8, days + 8),
            "kind": rng.choice(["sale", "gift"], size),
            "amount": np.where(rng.random(size) < 0.02, np.nan, rng.exponential(20, size)),
        }
    )
    for table in (exposures, orders):
        table["arrives"] = (table["at"] - START).dt.days + rng.choice([0, 0, 0, 1, 2], len(table))
    return exposures, orders


def shop_spec(folder, name="one", **keys):
    return {
        "name": name,
        "source": {
            "path": str(folder / "exposures"),
            "time": "at",
            "filter": f"experiment = '{name}'",
        },
        "arm": "arm",
        "control": "a",
        "unit": "user",
        "segments": ["os"],
        "facts": {
            "orders": {"path": str(folder / "orders"), "time": "at", "unit": "buyer"},
            "sales": {
                "path": str(folder / "orders"),
                "time": "at",
                "unit": "buyer",
                "filter": "kind = 'sale'",
            },
        },
        "metrics": [
            {"name": "revenue", "fact": "orders", "outcome": "amount", "pre_period_days": 5},
            {
                "name": "early",
                "fact": "sales",
                "outcome": 1,
                "window_days": 3,
                "complete_windows": True,
            },
            {"name": "value", "fact": "sales", "outcome": "amount", "denominator": 1},
            {"name": "longest", "outcome": "seconds", "aggregate": "max", "covariates": ["warmth"]},
        ],
        **keys,
    }


def arrive(folder, tables, night):
    """Write the tables as they stand on a night."""
    for name, table in zip(("exposures", "orders"), tables, strict=True):
        (folder / name).mkdir(exist_ok=True)
        seen = table[table.arrives <= night].drop(columns="arrives")
        seen.to_parquet(folder / name / "part.parquet", index=False, coerce_timestamps="us")


def unit_table(exposures, orders, end):
    """One row per unit of experiment `one`, from rows before the instant `end`."""
    seen = exposures[(exposures.experiment == "one") & (exposures["at"] < end)].sort_values("at")
    units = seen.groupby("user").agg(
        entry=("at", "first"), os=("os", "first"), arm=("arm", "first"), arms=("arm", "nunique")
    )
    units = units[units.arms == 1]
    events = (
        orders[orders["at"] < end]
        .assign(user=lambda t: t.buyer.astype(int))
        .join(units, on="user", how="inner")
    )
    age, is_sale = (events["at"] - events.entry) / pd.Timedelta(days=1), events.kind == "sale"

    def total(values, chosen):
        return values[chosen].groupby(events.user[chosen]).sum().reindex(units.index, fill_value=0)

    return units.assign(
        revenue=total(events.amount, age >= 0),
        before=total(events.amount, (age < 0) & (age >= -5)),
        early=total(is_sale, (age >= 0) & (age < 3)).where(
            units.entry + pd.Timedelta(days=3) <= end
        ),
        sales=total(events.amount, (age >= 0) & is_sale),
        orders=total(events.amount.notna(), (age >= 0) & is_sale),
    )
