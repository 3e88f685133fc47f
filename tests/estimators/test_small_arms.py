"""A small arm that has drawn none of the rare units looks both different and sure."""

import numpy as np
import pytest

from tests.support import in_memory
from tests.support.specs import ab_spec
from unify_spark import combine

N = 4000
TREATED = np.arange(N) < N // 10
IS_RARE = np.arange(N) >= N - 40


def test_lin_borrows_the_slope_of_a_value_that_an_arm_lacks():
    y = 100 * IS_RARE + np.random.default_rng(0).normal(size=N)
    moments = in_memory.two_arms(TREATED, y, [1.0 * IS_RARE, 1.0 * ~IS_RARE])
    row = combine(moments, ab_spec({"covariates": ["firm", "person"]}, estimators=["lin"])).row("y")
    assert row.estimate == pytest.approx(
        y[TREATED].mean() - y[~TREATED & ~IS_RARE].mean(), abs=0.01
    )


def test_what_an_adjustment_leaves_may_be_sparse():
    x = np.random.default_rng(0).normal(100, 30, N)
    moments = in_memory.two_arms(TREATED, x + 40 * IS_RARE * np.arange(N) % 80, [x])
    row = combine(moments, ab_spec({"covariates": ["x"]})).row("y")
    assert (row.p_value < 1e-4, row.verdict) == (True, "inconclusive")
    assert "varies far less" in row.message


@pytest.mark.parametrize("metric", [{}, {"direction": "lower", "margin": "1%"}])
def test_no_event_in_a_tiny_arm_wins_nothing(metric):
    index = np.arange(300_000)
    row = combine(in_memory.two_arms(index < 60, 1.0 * (index % 100 == 99)), ab_spec(metric)).row(
        "y"
    )
    assert (row.p_value, row.verdict) == (1, "inconclusive")
