import numpy as np
import pandas as pd
import pytest

from tests.support.specs import ab_spec
from unify_spark import analyze


def weighted_quantile(values, weights, q):
    """Of values in ascending order."""
    ranks = np.cumsum(weights)
    return values[np.searchsorted(ranks, q * ranks[-1])]


def test_a_quantile_of_events_is_exact_and_has_the_error_of_a_bootstrap_over_units(spark):
    rng, users = np.random.default_rng(0), 1500
    user = np.repeat(np.arange(users), rng.geometric(0.1, users))
    rows = pd.DataFrame({"user": user, "y": rng.lognormal(rng.normal(0, 0.6, users)[user], 0.4)})
    rows = rows.assign(arm=np.where(user % 2, "b", "a"), os=user % 3 == 0).sort_values("y")
    spec = ab_spec({"quantile": 0.9, "quantile_of": "events"}, unit="user", segments=["os"])
    card = analyze(spark.createDataFrame(rows), spec)
    for row, own in (
        (card.row("y"), rows),
        (card.row("y", segment="os", segment_value=True), rows[rows.os]),
    ):
        arms = [own[own.arm == arm] for arm in "ba"]
        assert (row.value_treatment, row.value_control) == pytest.approx(
            [arm.y.quantile(0.9) for arm in arms]
        )
        draws = [
            [
                weighted_quantile(arm.y.to_numpy(), rng.poisson(1, users)[arm.user], 0.9)
                for arm in arms
            ]
            for _ in range(400)
        ]
        assert row.std_error == pytest.approx(np.diff(draws).std(), rel=0.2)


def test_strata_with_unequal_chances_do_not_move_a_median(spark):
    rng, n = np.random.default_rng(1), 6000
    block = rng.integers(0, 2, n)
    treated = rng.random(n) < np.where(block, 0.8, 0.2)
    rows = pd.DataFrame({"arm": np.where(treated, "b", "a"), "block": block})
    rows = rows.assign(y=rng.normal(block, 1)).sort_values("y")
    row = analyze(spark.createDataFrame(rows), ab_spec({"quantile": 0.5}, strata=["block"])).row(
        "y"
    )
    rows["w"] = rows.groupby("block").y.transform("size") / rows.groupby(
        ["block", "arm"]
    ).y.transform("size")
    medians = [
        weighted_quantile(own.y.to_numpy(), own.w.to_numpy(), 0.5) for _, own in rows.groupby("arm")
    ]
    assert (row.value_control, row.value_treatment) == pytest.approx(medians, abs=0.005)
    assert (row.verdict, row.std_error) == ("inconclusive", pytest.approx(0.047, rel=0.25))
