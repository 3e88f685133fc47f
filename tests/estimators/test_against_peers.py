import numpy as np
import pyarrow as pa
import pytest
import statsmodels.api as sm
import tea_tasting as tt
from scipy import stats

from tests.support import in_memory, reference, tables
from tests.support.specs import ab_spec, figures, log_spec
from unify_spark import combine


@pytest.fixture(scope="module")
def people():
    return tables.pair(tables.users(2000))


@pytest.mark.parametrize("is_ratio", [False, True])
@pytest.mark.parametrize("estimator", ["dim", "cuped"])
def test_means_and_ratios_match_tea_tasting(people, estimator, is_ratio):
    rows, treated = people
    y, d, x = tables.columns(rows, "y", "d", "x")
    metric = tt.RatioOfMeans("y", "d" if is_ratio else None, "x" if estimator == "cuped" else None)
    theirs = metric.analyze(pa.Table.from_pandas(rows), "a", "b", "arm")
    moments = in_memory.two_arms(treated, y, [x], **({"d": d} if is_ratio else {}))
    spec = ab_spec({"covariates": ["x"], "denominator": "d" if is_ratio else None})
    ours = combine(moments, spec).row("y", estimator)
    assert (
        ours.value_control,
        ours.estimate,
        ours.ci_lower,
        ours.p_value,
        ours.rel_estimate,
    ) == pytest.approx(
        (
            theirs.control,
            theirs.effect_size,
            theirs.effect_size_ci_lower,
            theirs.pvalue,
            theirs.rel_effect_size,
        ),
        rel=1e-9,
    )


@pytest.mark.parametrize(
    ("metric", "alternative"),
    [
        ({}, "two-sided"),
        ({"one_sided": True}, "greater"),
        ({"one_sided": True, "direction": "lower"}, "less"),
    ],
)
def test_dim_is_welchs_test_at_any_level_and_side(people, metric, alternative):
    rows, treated = people
    y = rows.y.to_numpy()
    theirs = stats.ttest_ind(y[treated], y[~treated], equal_var=False, alternative=alternative)
    ours = combine(in_memory.two_arms(treated, y), ab_spec(metric, confidence=0.9)).row("y")
    bounds = [end if np.isfinite(end) else None for end in theirs.confidence_interval(0.9)]
    assert [ours.df, ours.p_value, ours.ci_lower, ours.ci_upper] == pytest.approx(
        [theirs.df, theirs.pvalue, *bounds]
    )


def test_lin_is_the_interacted_regression(people):
    rows, treated = people
    y, x = rows.y.to_numpy() + treated * rows.x.to_numpy(), rows[["x", "x2"]].to_numpy()
    centred = x - x.mean(axis=0)
    fit = sm.OLS(
        y, sm.add_constant(np.column_stack([treated, centred, centred * treated[:, None]]))
    ).fit()
    ours = combine(
        in_memory.two_arms(treated, y, x.T),
        ab_spec({"covariates": ["x", "x2"]}, estimators=["lin"]),
    )
    assert ours.row("y").estimate == pytest.approx(fit.params[1], rel=1e-10)
    assert figures(ours.row("y")) == pytest.approx(reference.lin(y, x, treated), rel=1e-10)


def test_the_relative_interval_is_the_delta_methods(people):
    rows, treated = people
    y = rows.y.to_numpy()
    (t, t_error), (c, c_error) = reference.mean_of(y[treated]), reference.mean_of(y[~treated])
    row = combine(in_memory.two_arms(treated, y), ab_spec()).row("y")
    error = np.hypot(t_error / c, t * c_error / c**2)
    assert row.rel_ci_upper - row.rel_estimate == pytest.approx(
        stats.t.ppf(0.975, row.df) * error, rel=1e-4
    )


def test_a_ratios_weighted_estimators_equal_its_on_policy_ones(people):
    rows, treated = people
    y, d, f = tables.columns(rows, "y", "d", "f")
    names = ["dim", "radim", "snips", "beta_ips", "beta_dr"]
    spec = ab_spec({"denominator": "d", "prediction": "f"}, estimators=names)
    card = combine(in_memory.two_arms(treated, y, d=d, f=f), spec)
    assert figures(card.row("y", "dim")) == pytest.approx(reference.ratio(y, d, treated))
    for name, twin in {"snips": "dim", "beta_ips": "dim", "beta_dr": "radim"}.items():
        assert figures(card.row("y", name)) == pytest.approx(
            figures(card.row("y", twin)), rel=1e-10
        )


def test_each_policy_has_a_value_and_an_interval_of_its_own():
    y, p0, p_new, p_old = tables.columns(tables.decisions(), "y", "p0", "p_new", "p_old")
    moments = in_memory.experiment({None: in_memory.weighted_vectors(y, p_new / p0, p_old / p0)})
    card = combine(moments, log_spec(estimators=["ips", "snips"]))
    w = p_new / p0
    for name, terms in (("ips", w * y), ("snips", reference.linearised(w * y, w))):
        row, (value, error) = card.row("y", name), reference.mean_of(terms)
        expected = stats.t.interval(0.95, len(y) - 1, value, error)
        assert (row.value_treatment_lower, row.value_treatment_upper) == pytest.approx(expected)
