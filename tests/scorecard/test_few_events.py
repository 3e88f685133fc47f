import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.proportion import confint_proportions_2indep, proportion_confint

from tests.calibration import edges
from tests.support import in_memory
from tests.support.specs import ab_spec
from unify_spark import combine, combine_summaries

LOWER = {"direction": "lower"}


def rates(control, treatment, metric=LOWER, **keys):
    totals = [
        {"metric": "y", "arm": arm, "successes": k, "n": n}
        for arm, (k, n) in (("a", control), ("b", treatment))
    ]
    return combine_summaries(totals, control="a", metrics=[{"name": "y", **metric}], **keys).row(
        "y"
    )


@pytest.mark.parametrize(
    ("control", "treatment"),
    [((10, 95_000), (4, 5000)), ((0, 9000), (9, 9000)), ((40, 50_000), (0, 10_000))],
)
def test_the_test_is_fishers_and_the_interval_newcombes(control, treatment):
    row = rates(control, treatment)
    table = [[k, n - k] for k, n in (treatment, control)]
    tails = [stats.fisher_exact(table, alternative=side).pvalue for side in ("less", "greater")]
    assert row.p_value == pytest.approx(2 * min(tails), rel=0.01)
    expected = confint_proportions_2indep(*treatment, *control, method="newcomb")
    assert (row.ci_lower, row.ci_upper) == pytest.approx(expected, rel=1e-6)
    assert (row.value_treatment_lower, row.value_treatment_upper) == pytest.approx(
        proportion_confint(*treatment, method="wilson"), rel=1e-6, abs=1e-12
    )
    assert (row.interval, row.verdict) == ("newcombe", "worse" if row.estimate > 0 else "better")


def test_the_relative_interval_is_close_to_koopmans():
    row = rates((20, 50_000), (41, 50_000))
    expected = confint_proportions_2indep(41, 50_000, 20, 50_000, compare="ratio", method="score")
    assert (1 + row.rel_ci_lower, 1 + row.rel_ci_upper) == pytest.approx(expected, rel=0.01)


def test_an_interval_holds_zero_where_the_exact_test_does():
    row = rates((1, 95_000), (1, 5000))
    assert (row.p_value > 0.05, row.ci_lower, row.rel_ci_lower) == (True, 0, 0)


def test_plenty_of_events_keep_welchs_test():
    row = rates((400, 10_000), (470, 10_000))
    samples = [np.arange(10_000) < k for k in (470, 400)]
    assert row.p_value == pytest.approx(stats.ttest_ind(*samples, equal_var=False).pvalue)
    assert row.interval == "fixed"


@pytest.mark.parametrize(
    ("n", "margin", "verdict"),
    [
        (100_000, 0.001, "non_inferior"),
        (1000, 0.001, "inconclusive"),
        (10**6, "50%", "inconclusive"),
    ],
)
def test_no_event_in_either_arm_bounds_the_harm_by_the_arms_size(n, margin, verdict):
    assert rates((0, n), (0, n), LOWER | {"margin": margin}).verdict == verdict


def test_a_rare_failure_is_as_rare_when_successes_are_counted():
    failures = rates((10, 95_000), (4, 5000))
    successes = rates((94_990, 95_000), (4996, 5000), {})
    assert (successes.p_value, -successes.ci_lower, successes.verdict) == (
        pytest.approx(failures.p_value, rel=0.01),
        pytest.approx(failures.ci_upper),
        "worse",
    )
    assert successes.value_treatment_upper <= 1


def test_a_sequential_test_asks_for_more_events():
    keys = {"sequential": {"planned_units": 100_000}}
    assert rates((10, 95_000), (4, 5000), **keys).verdict == "inconclusive"
    row = rates((10, 95_000), (8, 5000), **keys)
    assert (row.verdict, row.interval) == ("worse", "sequential_newcombe")


@pytest.mark.parametrize(
    "kind", ["a count", "a ratio", "adjusted", "in strata", "0 or 100", "0 or -1", "a ratio near 1"]
)
def test_a_rare_harm_in_a_canary_is_found_whatever_the_metric(kind):
    rng, n = np.random.default_rng(0), 100_000
    treated, y = np.arange(n) < 5000, np.zeros(n)
    y[[0, 1, 2, 3, 4, *range(n - 10, n)]] = 1
    columns, metric, design, keys = {"y": y}, {}, {}, {}
    if kind == "a count":
        y[[0, n - 1, n - 2]] = 2
    elif kind == "a ratio":
        columns["d"], metric = 1.0 + rng.poisson(9, n), {"denominator": "d"}
    elif kind.startswith("0 or"):
        columns["y"], metric = 100 * (1 - y) if "100" in kind else -y, {"direction": "higher"}
    elif kind == "a ratio near 1":
        d = 1.0 + rng.poisson(9, n)
        columns, metric = {"y": d - y, "d": d}, {"denominator": "d", "direction": "higher"}
    elif kind == "adjusted":
        columns["x0"], metric = rng.normal(size=n), {"covariates": ["x"]}
    else:
        design, keys = {"strata": [np.arange(n) % 2]}, {"strata": ["s"]}
    moments = in_memory.from_rows(treated, {"y": columns}, **design)
    row = combine(moments, ab_spec(LOWER | metric, **keys)).row("y")
    assert (abs(row.estimate) < 2.05 * row.std_error, row.verdict) == (True, "worse")


@pytest.mark.parametrize(("scale", "margin"), [(1, 0.0002), (100, 0.02), (100, "0.02%")])
def test_no_failure_in_a_canary_does_not_keep_a_tight_margin_on_any_scale(scale, margin):
    index = np.arange(100_000)
    moments = in_memory.from_rows(index < 5000, {"y": {"y": scale * 1.0 * (index < 99_980)}})
    row = combine(moments, ab_spec({"margin": margin})).row("y")
    assert (row.verdict, row.p_non_inferior) == ("inconclusive", pytest.approx(0.077, abs=0.005))


def test_a_segment_without_purchases_is_not_taken_for_a_yes_or_no_metric():
    rng, n = np.random.default_rng(0), 4000
    is_quiet = np.arange(n) < 400
    vectors = {"y": {"y": ~is_quiet * rng.gamma(2, 50, n)}}
    moments = in_memory.from_rows(np.arange(n) % 2 == 0, vectors, {"quiet": is_quiet})
    row = combine(moments, ab_spec(segments=["quiet"])).row(
        "y", segment="quiet", segment_value="True"
    )
    assert (row.interval, row.p_value) == ("fixed", None)


@pytest.mark.parametrize("name", ["a rate of 0.1%, 95,000 against 5,000", "a ratio over 30 stores"])
def test_error_rates_hold_where_the_normal_interval_fails(name):
    scenario, margin = edges.SCENARIOS[name]
    covered, called = edges.with_no_effect(scenario)
    assert (covered > 0.94, called < 0.06) == (True, True)
    assert 0.03 < edges.kept_at_the_margin(scenario, margin, is_percent=True) < 0.06
