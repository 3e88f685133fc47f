"""Plays random weeks. After each night the scorecard equals a full run's on the rows that have
arrived. `make test-weeks` plays more of them."""

import contextlib
import os
from functools import partial

import numpy as np
import pytest

import unify_spark
from tests.support import naive, shop
from tests.support.nights import nightly_matches_scratch
from tests.support.shop import day
from tests.support.specs import ab_spec
from unify_spark.store.delta_table import DeltaTable

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("uncompiled")]

NIGHTS = 14
TABLES = ["unit_state", "day_state", "moments", "checks", "decisions", "scorecard"]


class PowerCut(BaseException):
    pass


def with_stalls(rng, tables):
    """One table's load stops for longer than the look-back, and then catches up."""
    stalled, first = tables[rng.integers(2)], rng.integers(3, 7)
    stalled.loc[stalled.arrives.between(first, first + 4), "arrives"] = first + 5
    return tables


def edited(rng, units):
    edits = [
        {"metrics": units["metrics"][1:]},
        {"metrics": [*units["metrics"], naive.random_metric(rng, f"new{rng.integers(10**6)}")]},
        {"confidence": 0.9},
        {"end": str(day(int(rng.integers(8, 12))))},
        {"segments": []},
    ]
    return units | edits[rng.integers(len(edits))]


def dies_at(monkeypatch, doomed, night):
    replace = DeltaTable.replace

    def failing(table, *arguments):
        if table.name == doomed:
            raise PowerCut
        replace(table, *arguments)

    with monkeypatch.context() as patch, contextlib.suppress(PowerCut):
        patch.setattr(DeltaTable, "replace", failing)
        night()


@pytest.mark.parametrize("seed", range(int(os.environ.get("FORTNIGHTS", 1))))
def test_a_random_fortnight(delta, tmp_path, monkeypatch, seed):
    rng, where = np.random.default_rng(seed), tmp_path / "out"
    tables = with_stalls(rng, naive.raw_tables(seed, days=NIGHTS))
    tables[0].loc[::4, "score"] = None
    metrics = [naive.random_metric(rng, f"m{i}") for i in range(5)]
    metrics += [
        {"name": "funnel", "steps": ["view", "cart", "order"]},
        {
            "name": "p90",
            "fact": "all",
            "outcome": "value",
            "quantile": 0.9,
            "quantile_of": "events",
        },
        {"name": "items", "fact": "all", "outcome": "item", "aggregate": "distinct"},
        {"name": "last", "outcome": "score", "aggregate": "last", "covariates": ["score"]},
    ]
    units = naive.spec(tmp_path, metrics, segments=["os"], activation=[None, "view"][seed % 2])
    plain = naive.spec(
        tmp_path, [{"name": "y", "fact": "order", "outcome": 1}], "late", start=day(2)
    )
    rows = ab_spec({"outcome": "score"}, name="rows", source=units["source"])
    for night in range(2, NIGHTS):
        if rng.random() < 0.5 and night < NIGHTS - 1:
            continue
        units = edited(rng, units) if rng.random() < 0.3 else units
        specs = [units, plain, rows]
        play = partial(unify_spark.nightly, specs, as_of=day(night), output=where)
        if rng.random() < 0.3:  # It dies, and more rows arrive before it is run again.
            shop.arrive(tmp_path, tables, max(night - 1, 2))
            dies_at(monkeypatch, rng.choice(TABLES), play)
        shop.arrive(tmp_path, tables, night)
        nightly_matches_scratch(play(), specs, night)
