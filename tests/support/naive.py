"""Metrics of events worked out one unit at a time in pandas, and random definitions of them."""

import numpy as np
import pandas as pd

from tests.support.shop import START

DAY = pd.Timedelta(days=1)
KINDS = ("view", "cart", "order")


def raw_tables(seed, users=150, events=4000, days=12):
    """Times fall on whole hours, so that many are tied. `arrives` is a row's first night."""
    rng = np.random.default_rng(seed)

    def times(size, first):
        return START + pd.to_timedelta(rng.integers(24 * first, 24 * days, size), "h")

    user = rng.integers(0, users, 3 * users)
    exposures = pd.DataFrame({"user": user, "at": times(len(user), 0)}).drop_duplicates()
    exposures = exposures.assign(
        arm=np.where(exposures.user % 2, "b", "a"),
        os=np.where(exposures.user % 3, "ios", "web"),
        score=rng.normal(size=len(exposures)),
    )
    activity = rng.lognormal(0, 1, users + 10)
    log = pd.DataFrame(
        {
            "user": rng.choice(users + 10, events, p=activity / activity.sum()),
            "at": times(events, -4),
            "kind": rng.choice(KINDS, events, p=[0.6, 0.25, 0.15]),
            "item": rng.integers(0, 9, events).astype(str),
            "value": np.where(rng.random(events) < 0.03, np.nan, rng.normal(9, 9, events).round()),
        }
    )
    for table in (exposures, log):
        table["arrives"] = (table["at"] - START).dt.days + rng.choice([0, 0, 0, 1, 2], len(table))
    return exposures, log


def spec(folder, metrics, name="test", **keys):
    events = {"path": str(folder / "orders"), "time": "at"}
    return {
        "name": name,
        "source": {"path": str(folder / "exposures"), "time": "at"},
        "arm": "arm",
        "control": "a",
        "unit": "user",
        "facts": {"all": events} | {k: events | {"filter": f"kind = '{k}'"} for k in KINDS},
        "metrics": metrics,
        **keys,
    }


def random_metric(rng, name):
    def maybe(key, *choices):
        return {key: choices[rng.integers(len(choices))]} if rng.random() < 0.4 else {}

    metric = {"name": name} | maybe("window_days", 0.5, 2, 5) | maybe("delay_days", 0.25, 3)
    metric |= maybe("pre_period_days", 1.5, 3)
    metric |= maybe("complete_windows", True) if "window_days" in metric else {}
    if rng.random() < 0.2:
        return metric | {"steps": rng.choice(KINDS, rng.integers(2, 4)).tolist()}
    aggregate = str(rng.choice(list(_COMBINE)))
    metric |= {"fact": str(rng.choice(["all", *KINDS])), "aggregate": aggregate}
    metric |= {"outcome": "item" if aggregate == "distinct" else "value"}
    metric |= maybe("no_events", "zero", "drop")
    ratio = {"denominator": 1, "denominator_fact": "view"} if aggregate == "sum" else {}
    return (
        metric
        | [{}, {"at_least": 3}, {"cap": [1, 12]}, {"cap": ["10%", 40]}, ratio][rng.integers(5)]
    )


_COMBINE = {
    "sum": lambda rows: rows.y.sum(),
    "mean": lambda rows: rows.y.mean(),
    "min": lambda rows: rows.y.min(),
    "max": lambda rows: rows.y.max(),
    "first": lambda rows: rows.y.iloc[0],
    "last": lambda rows: rows.y.iloc[-1],
    "distinct": lambda rows: rows.y.nunique(),
    "active_days": lambda rows: rows["at"][rows.y != 0].dt.date.nunique() or np.nan,
}


def _finishes(events, steps):
    reached, times = None, {}
    for step in steps:
        own = events["at"][events.kind == step]
        own = own if reached is None else own[own >= reached]
        own = own[own > times[step]] if step in times else own
        if own.empty:
            return 0.0
        reached = times[step] = own.min()
    return 1.0


def _value(metric, events):
    """The outcome, the denominator, and whether the unit has no event."""
    if "steps" in metric:
        return _finishes(events, metric["steps"]), 1, False
    rows = events if metric["fact"] == "all" else events[events.kind == metric["fact"]]
    rows = rows.assign(y=rows[metric["outcome"]]).dropna(subset="y").sort_values(["at", "y"])
    y = _COMBINE[metric["aggregate"]](rows) if len(rows) else np.nan
    d = (events.kind == "view").sum() if "denominator" in metric else 1
    is_idle = np.isnan(y) and not ("denominator" in metric and d)
    y = np.nan_to_num(y)
    return 1.0 * (y >= metric["at_least"]) if "at_least" in metric else y, d, is_idle


def units(metric, exposures, log, until, activation=None):
    """One row for each unit that counts, from rows before the instant `until`."""
    default = "drop" if metric.get("aggregate") in ("mean", "min", "first", "last") else "zero"
    drops, rows = metric.get("no_events", default) == "drop", []
    by_user = dict(list(log[log["at"] < until].groupby("user")))
    for user, seen in exposures[exposures["at"] < until].groupby("user"):
        events = by_user.get(user, log[:0])
        entry = exposed = seen["at"].min()
        if activation:
            entry = events["at"][(events.kind == activation) & (events["at"] >= exposed)].min()
        opens = entry + DAY * metric.get("delay_days", 0)
        closes = opens + DAY * metric.get("window_days", 999)
        if pd.isna(entry) or (metric.get("complete_windows") and closes > until):
            continue
        y, d, is_idle = _value(metric, events[events["at"].between(opens, closes, "left")])
        if is_idle and drops:
            continue
        row = {"treated": seen.arm.iloc[0] == "b", "y": y, "d": d}
        if days := metric.get("pre_period_days"):
            before = events[events["at"].between(exposed - DAY * days, exposed, "left")]
            x, x_d, x_idle = _value(metric, before)
            row |= {"x": x, "x_d": x_d, "x_idle": 1.0 * (x_idle and drops)}
        rows.append(row)
    table = pd.DataFrame(rows)
    if "cap" in metric:
        low, high = metric["cap"]
        table["y"] = table.y.clip(table.y.quantile(0.1) if low == "10%" else low, high)
    return table
