"""Quantiles that a sketch has narrowed are still exact."""

import numpy as np
import pandas as pd
import pytest

from unify_spark.engine.guards import Guards
from unify_spark.learned.identity import Identity
from unify_spark.moments.experiment import Cell
from unify_spark.rows.plan import Key, Rows
from unify_spark.scan import order_statistics as module
from unify_spark.scan.order_statistics import Wanted, order_statistics

WANTED = [
    Wanted("smooth", 0.5),
    Wanted("smooth", 0.9999),
    Wanted("tied", 0.9),
    Wanted("gappy", 0.02),
]


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 12_000
    return pd.DataFrame(
        {
            "arm": rng.choice(["a", "b", "tiny"], n, p=[0.6, 0.39, 0.01]),
            "smooth": 1e9 + rng.lognormal(size=n),
            "tied": rng.poisson(0.4, n) * 1.0,
            "gappy": np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n)),
        }
    )


@pytest.fixture
def rows(spark, table, monkeypatch):
    monkeypatch.setattr(module, "SORTED_WHOLE", 1000)
    return Rows(spark.createDataFrame(table), Guards(), Key("arm"), {}, (), Identity([], False), {})


def assert_exact(found, table):
    assert len(found) == 3 * len(WANTED)
    for item, (column, q) in enumerate(WANTED):
        for arm, values in table.groupby("arm")[column]:
            ordered = np.sort(values.dropna())
            n, own = len(ordered), found[item, 0, Cell(None, None, arm)]
            middle, reach = (n - 1) * q, 1.96 * np.sqrt(n * q * (1 - q))
            assert own.value == pytest.approx(np.quantile(ordered, q), rel=1e-15)
            assert own.low == ordered[max(0, int(np.floor(middle - reach)))]
            assert own.high == ordered[min(n - 1, int(np.ceil(middle + reach)))]


def test_a_large_cell_is_bracketed_and_equals_numpy(rows, table, monkeypatch):
    tried, pick = [], module._pick
    monkeypatch.setattr(module, "_pick", lambda *given: tried.append(given[2]) or pick(*given))
    assert_exact(order_statistics(rows, WANTED, pooled=False), table)
    (brackets,) = tried
    assert {arm for *_, arm in brackets} == {"a", "b"}
    assert table.smooth.between(*brackets[0, 0, -1, None, "a"]).mean() < 0.12


def test_a_bracket_that_misses_gives_way_to_the_next(rows, table, monkeypatch):
    def wrong(*_):
        return {
            (0, 0, -1, None, "a"): [(0.0, 1.0), (-np.inf, np.inf)],
            (0, 0, -1, None, "b"): [(2e9, 3e9), (-np.inf, np.inf)],
            (2, 0, -1, None, "a"): [(1.0, 2.0), (-np.inf, np.inf)],
        }

    monkeypatch.setattr(module, "_brackets", wrong)
    assert_exact(order_statistics(rows, WANTED, pooled=False), table)
