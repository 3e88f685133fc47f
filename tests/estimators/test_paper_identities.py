"""The results of Jeunen's "Unifying On- and Off-Policy Variance Reduction Methods"."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

from tests.support import in_memory, reference
from tests.support.specs import ab_spec, log_spec
from unify_spark import combine

ESTIMATORS = ["dim", "radim", "ips", "beta_ips", "dr", "beta_dr"]
IDENTITIES = [("dim", "beta_ips"), ("radim", "beta_dr")]

arm_sizes = st.integers(3, 400)
seeds = st.integers(0, 2**32)
levels = st.sampled_from([0, 1, -40, 1000])


def simulate(treated_count, control_count, seed, level=0):
    rng = np.random.default_rng(seed)
    treated = np.arange(treated_count + control_count) < treated_count
    f = rng.normal(level, 2, len(treated))
    return treated, 0.7 * f + 0.5 * treated + rng.exponential(1 + 2 * treated), f


def as_test(treated, y, f, variance):
    spec = ab_spec({"prediction": "f"}, estimators=ESTIMATORS, variance=variance)
    return combine(in_memory.two_arms(treated, y, f=f), spec)


def as_log(treated, y, f):
    """The same rows as a log with no arms: the action is the arm, and each policy picks one."""
    p = treated.mean()
    vectors = in_memory.weighted_vectors(y, treated / p, ~treated / (1 - p), f)
    spec = log_spec({"prediction": "f"}, estimators=["beta_ips", "beta_dr"])
    return combine(in_memory.experiment({None: vectors}), spec)


def assert_same(first, second):
    assert second.estimate == pytest.approx(first.estimate, rel=1e-10, abs=1e-10 * first.std_error)
    assert second.std_error**2 == pytest.approx(first.std_error**2, rel=1e-10)


@given(arm_sizes, arm_sizes, seeds, levels)
def test_per_arm_variance_makes_both_identities_exact_at_any_split(n, m, seed, level):
    card = as_test(*simulate(n, m, seed, level), "per_arm")
    for on_policy, off_policy in IDENTITIES:
        assert_same(card.row("y", on_policy), card.row("y", off_policy))
        assert card.row("y", off_policy).df == pytest.approx(card.row("y", on_policy).df)


@given(arm_sizes, seeds)
def test_the_n_minus_2_rule_makes_both_identities_exact_with_equal_arms(n, seed):
    rows = simulate(n, n, seed)
    pooled, log = as_test(*rows, "pooled"), as_log(*rows)
    for on_policy, off_policy in IDENTITIES:
        assert_same(pooled.row("y", on_policy), pooled.row("y", off_policy))
        assert_same(pooled.row("y", on_policy), log.row("y", off_policy))


@given(arm_sizes, seeds)
def test_dividing_by_n_minus_1_falls_short_by_the_papers_factor(n, seed):
    treated, y, f = simulate(n, n, seed)
    beta = (y[treated].mean() + y[~treated].mean()) / 2
    # With the baseline taken off beforehand, ips is beta-IPS under the N - 1 rule.
    naive = as_test(treated, y - beta, f, "pooled").row("y", "ips")
    exact = as_test(treated, y, f, "pooled").row("y", "dim")
    assert (exact.std_error / naive.std_error) ** 2 == pytest.approx(
        (2 * n - 1) / (2 * n - 2), rel=1e-10
    )


@given(arm_sizes, arm_sizes, seeds)
def test_the_pooled_form_is_hc1_and_the_per_arm_form_hc2(n, m, seed):
    treated, y, f = simulate(n, m, seed)
    for name, outcome in (("beta_ips", y), ("beta_dr", y - f)):
        fit = sm.OLS(outcome, sm.add_constant(1.0 * treated)).fit()
        for card in (as_test(treated, y, f, "pooled"), as_log(treated, y, f)):
            assert card.row("y", name).std_error == pytest.approx(fit.HC1_se[1], rel=1e-10)
            assert card.row("y", name).df == pytest.approx(n + m - 2)
        per_arm = as_test(treated, y, f, "per_arm").row("y", name)
        assert per_arm.std_error == pytest.approx(fit.HC2_se[1], rel=1e-10)


@given(arm_sizes, arm_sizes, seeds, levels)
def test_without_a_baseline_the_pooled_form_is_the_rows_own_variance(n, m, seed, level):
    treated, y, f = simulate(n, m, seed, level)
    card, p = as_test(treated, y, f, "pooled"), treated.mean()
    for name in ("ips", "dr"):
        expected = reference.off_policy(name, y, treated / p, ~treated / (1 - p), f)
        assert card.row("y", name).std_error == pytest.approx(expected[1], rel=1e-10)
