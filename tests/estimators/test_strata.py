from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import unify_spark
from tests.support import in_memory, reference
from tests.support.specs import ab_spec, check, figures
from unify_spark import combine

close = partial(pytest.approx, rel=1e-9)
N = 3000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def rows(rng):
    block, x, d = rng.integers(0, 3, N), rng.normal(size=N), 1.0 + rng.poisson(3, N)
    treated = rng.random(N) < np.array([0.1, 0.5, 0.8])[block]
    y = 5 + 2 * block + treated * (1 + block + x) + x + rng.normal(size=N)
    return pd.DataFrame({"block": block, "treated": treated, "x": x, "d": d, "y": y}).to_records()


def scored(rows, columns=None, metric=None, segments=None, **keys):
    moments = in_memory.from_rows(
        rows.treated, {"y": columns or {"y": rows.y}}, segments, [rows.block]
    )
    return combine(moments, ab_spec(metric, strata=["block"], segments=[*(segments or ())], **keys))


def stratified_dim(rows, y=None):
    y = rows.y if y is None else y
    return reference.over_strata(reference.dim, rows.block, y, rows.treated)


def within(values, *groups):
    return values - pd.Series(values).groupby(list(groups)).transform("mean").to_numpy()


def saturated(rows, *more):
    """The regression on the arm, centred strata and their products."""
    dummies = np.eye(3)[rows.block][:, 1:]
    others = np.column_stack([dummies - dummies.mean(axis=0), *more])
    design = np.column_stack([np.ones(N), rows.treated, others, others * rows.treated[:, None]])
    return sm.OLS(rows.y, design).fit(cov_type="HC2")


@pytest.mark.parametrize("estimator", ["dim", "beta_ips", "snips"])
def test_strata_equal_the_saturated_regression(rows, estimator):
    row, fit = scored(rows, estimators=[estimator]).row("y"), saturated(rows)
    assert figures(row) == close((fit.params[1], fit.bse[1]))
    assert figures(row) == close(stratified_dim(rows))
    assert (row.value_control, row.verdict, row.status) == (close(fit.params[0]), "better", "ok")


def test_degrees_of_freedom_are_welchs_over_every_arm_of_every_stratum(rows):
    cells = pd.DataFrame(rows).groupby(["block", "treated"]).y.agg(["var", "size"])
    parts = (
        (cells["size"].groupby("block").transform("sum") / N) ** 2 * cells["var"] / cells["size"]
    )
    assert scored(rows).row("y").df == close(
        parts.sum() ** 2 / (parts**2 / (cells["size"] - 1)).sum()
    )


def test_the_relative_effect_has_the_regressions_delta_method_interval(rows):
    row, fit = scored(rows).row("y"), saturated(rows)
    control, effect = fit.params[:2]
    gradient = np.array([-effect / control**2, 1 / control])
    error = np.sqrt(gradient @ fit.cov_params()[:2, :2] @ gradient)
    assert row.rel_estimate == close(effect / control)
    assert row.rel_ci_upper - row.rel_estimate == pytest.approx(
        stats.t.ppf(0.975, row.df) * error, rel=1e-3
    )


@pytest.mark.parametrize("estimator", ["dim", "beta_ips"])
def test_a_ratio_averages_each_stratums_difference(rows, estimator):
    card = scored(rows, {"y": rows.y, "d": rows.d}, {"denominator": "d"}, estimators=[estimator])
    expected = reference.over_strata(reference.ratio, rows.block, rows.y, rows.d, rows.treated)
    assert figures(card.row("y")) == close(expected)


def test_a_stratum_in_which_an_arm_has_no_denominator_is_left_out(rows):
    rows.block[:8], rows.treated[:8], rows.d[:4], rows.y[:4] = 3, np.arange(8) < 4, 0, 0
    row = scored(rows, {"y": rows.y, "d": rows.d}, {"denominator": "d"}).row("y")
    rest = rows[8:]
    expected = reference.over_strata(reference.ratio, rest.block, rest.y, rest.d, rest.treated)
    assert (figures(row), row.n_treatment + row.n_control) == (close(expected), N - 8)


def test_covariates_are_fitted_within_strata(rows):
    rows.x += rows.block
    columns, estimators = {"y": rows.y, "x0": rows.x}, ["lin", "cuped"]
    card = scored(rows, columns, {"covariates": ["x"]}, estimators=estimators)
    (slope,) = reference.slopes(within(rows.y, rows.block), within(rows.x, rows.block)[:, None])
    assert figures(card.row("y")) == close(stratified_dim(rows, rows.y - slope * rows.x))
    fit, lin = saturated(rows, rows.x - rows.x.mean()), card.row("y", "lin")
    assert lin.estimate == close(fit.params[1])
    # The regression holds the covariate's mean fixed, and so lacks the slopes' difference.
    assert lin.std_error**2 == pytest.approx(fit.bse[1] ** 2 + fit.params[-1] ** 2 / N, rel=0.03)
    assert check(card, "covariate_balance").status == "pass"


def test_beta_dr_equals_radim(rows):
    columns = {"y": rows.y, "f": rows.x, "f_seen": np.ones(N)}
    card = scored(rows, columns, {"prediction": "x"}, estimators=["radim", "beta_dr"])
    for row in card.rows:
        assert figures(row) == close(stratified_dim(rows, rows.y - rows.x))


def test_each_value_of_a_segment_weighs_its_own_strata(rows):
    is_high = (rows.x + rows.block > 1) & (rows.block > 0)
    card = scored(rows, segments={"high": 1 * is_high})
    for value in (0, 1):
        found = card.row("y", segment="high", segment_value=value)
        assert figures(found) == close(stratified_dim(rows[is_high == value]))


def test_a_sequential_interval_counts_the_units_of_all_strata(rows):
    row = scored(rows, sequential={"planned_units": 2 * N}).row("y")
    u = (-2 * np.log(0.05) + np.log(1 - 2 * np.log(0.05))) / 2
    width = np.sqrt(2 * (u + 1) / u * np.log(np.sqrt(u + 1) / 0.05))
    effect, error = stratified_dim(rows)
    assert row.ci_lower == close(effect - width * error)


def test_pooled_variance_is_hc1_in_each_stratum(rows):
    def hc1(y, treated):
        fit = sm.OLS(y, sm.add_constant(1.0 * treated)).fit(cov_type="HC1")
        return fit.params[1], fit.bse[1]

    row = scored(rows, estimators=["beta_ips"], variance="pooled").row("y")
    assert figures(row) == close(reference.over_strata(hc1, rows.block, rows.y, rows.treated))


def test_a_stratum_that_lacks_an_arm_is_left_out_and_counted(rows):
    rows.block[:100], rows.treated[:100] = 3, True
    card = scored(rows)
    assert figures(card.row("y")) == close(stratified_dim(rows[100:]))
    found = check(card, "incomplete_strata")
    assert (found.status, found.value, card.row("y").status) == ("warn", 100, "warning")


def test_strata_that_each_hold_one_arm_give_the_way_out(rows):
    rows.block[:] = rows.treated
    assert "name fewer strata" in scored(rows).row("y").message


@pytest.mark.parametrize("estimator", ["dim", "beta_ips"])
@pytest.mark.parametrize("pairs", [8, 1500])
def test_matched_pairs_are_the_paired_t_test(rows, estimator, pairs):
    rows = rows[: 2 * pairs]
    rows.block[:], rows.treated[:] = np.divmod(np.arange(2 * pairs), 2)
    row = scored(rows, estimators=[estimator]).row("y")
    test = stats.ttest_rel(rows.y[1::2], rows.y[::2])
    assert (row.p_value, row.df) == close((test.pvalue, test.df))
    assert (row.ci_lower, row.ci_upper) == close(tuple(test.confidence_interval()))


def test_thousands_of_small_blocks(rng):
    y, treated = rng.normal(size=(3000, 5)) + rng.normal(0, 5, (3000, 1)), np.arange(15_000) % 5 < 2
    moments = in_memory.from_rows(treated, {"y": {"y": y.ravel()}}, strata=[np.arange(15_000) // 5])
    row = combine(moments, ab_spec(strata=["block"])).row("y")
    variances = y[:, :2].var(axis=1, ddof=1) / 2 + y[:, 2:].var(axis=1, ddof=1) / 3
    assert figures(row) == close((y[:, :2].mean() - y[:, 2:].mean(), variances.sum() ** 0.5 / 3000))
    assert row.status == "ok"


def test_a_ratio_in_small_blocks_is_withheld_with_the_way_out(rows):
    rows.block[:], rows.treated[:] = np.arange(N) // 6, np.arange(N) % 2
    row = scored(rows, {"y": rows.y, "d": rows.d}, {"denominator": "d"}).row("y")
    assert (row.verdict, "merge strata" in row.message) == ("withheld", True)


def test_policy_overlap_fits_a_baseline_in_each_stratum(rng):
    block, treated = rng.integers(0, 3, N), rng.random(N) < 0.3
    action = rng.random(N) < np.where(treated, 0.7, 0.4)
    y, new, old = rng.normal(3 * block + action), *np.where(action, [[0.7], [0.4]], [[0.3], [0.6]])
    keys = {"allocation": {"old": 7, "new": 3}, "policies": {"old": "p", "new": "q"}}
    moments = in_memory.overlapping(treated, y, new, old, 0.3, strata=[block])
    card = combine(moments, ab_spec(control="old", strata=["block"], **keys))

    def beta_ips(y, new, old, treated):
        mixture = 0.3 * new + 0.7 * old
        terms, _ = reference.contributions("beta_ips", y, new / mixture, old / mixture)
        return reference.stratified(terms, treated, 0.3)

    expected = reference.over_strata(beta_ips, block, y, new, old, treated)
    assert figures(card.row("y", "beta_ips")) == close(expected)
    assert {found.status for found in card.checks} == {"pass"}


def test_spark_forms_strata_within_phases_between_start_and_end(spark, rows, rng):
    day = rng.integers(0, 12, N)
    table = pd.DataFrame(rows).assign(
        arm=np.where(rows.treated, "b", "a"), at=[f"2026-03-{d + 1:02} 23:59:59" for d in day]
    )
    phases = [{"start": f"2026-03-0{d}", "allocation": {"a": 53, "b": 47}} for d in (1, 6)]
    days = {"start": "2026-03-02", "end": "2026-03-10", "source": {"time": "at"}}
    spec = ab_spec(strata=["block"], phases=phases, estimators=["dim", "beta_ips"], **days)
    card = unify_spark.analyze(spark.createDataFrame(table), spec)
    rows.block += 3 * (day >= 5)
    for row in card.rows:
        assert figures(row) == close(stratified_dim(rows[(day >= 1) & (day <= 9)]))
