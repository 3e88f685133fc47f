"""The whole path through Spark, against row-level NumPy and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from tests.support import reference, tables
from tests.support.specs import ab_spec, assert_same_scorecard, check, figures, log_spec
from tests.support.tables import columns, pair
from unify_spark import analyze, combine, compute_moments

OFF_POLICY = ["ips", "snips", "beta_ips", "dr", "beta_dr"]
POLICIES = {"old": "p_old", "new": "p_new", "alt": "p_alt"}
AWARE = {"prediction": "f", "policy_predictions": {name: f"v_{name}" for name in POLICIES}}


def close(expected):
    return pytest.approx(expected, rel=1e-9, abs=1e-13)


@pytest.fixture(scope="module")
def people():
    table = tables.users()
    table.loc[::7, "os"] = None
    table["gappy"] = table.x.where(table.id % 5 > 0)
    return table


SPEC = ab_spec(
    segments=["country", "os"],
    estimators=["dim", "radim", "lin", "cuped"],
    metrics=[
        {"name": "y", "outcome": "y", "covariates": ["x", "x2"]},
        {"name": "ratio", "outcome": "y * d", "denominator": "d", "covariates": ["x"]},
        {"name": "gappy", "outcome": "y", "prediction": "gappy"},
        {"name": "text", "outcome": "y", "covariates": ["country", "x"]},
    ],
)


@pytest.fixture(scope="module")
def card(spark, people):
    return analyze(spark.createDataFrame(people), SPEC)


@pytest.mark.parametrize("treatment", ["b", "c"])
@pytest.mark.parametrize(("segment", "value"), [(None, None), ("country", "NA"), ("os", None)])
def test_each_arm_and_segment_matches_its_own_rows(card, people, treatment, segment, value):
    chosen = people if segment is None else people[people[segment].fillna("") == (value or "")]
    rows, treated = pair(chosen, treatment)
    y, d, gappy = columns(rows, "y", "d", "gappy")
    x = rows[["x", "x2"]].to_numpy()
    filled = np.where(np.isnan(gappy), np.nanmean(gappy), gappy)
    dummies = np.column_stack([pd.get_dummies(rows.country, drop_first=True, dtype=float), x[:, 0]])
    expected = {
        ("y", "dim"): reference.dim(y, treated),
        ("y", "cuped"): reference.cuped(y, x, treated),
        ("y", "lin"): reference.lin(y, x, treated),
        ("ratio", "dim"): reference.ratio(y * d, d, treated),
        ("ratio", "cuped"): reference.ratio(y * d, d, treated, x[:, :1]),
        ("gappy", "radim"): reference.dim(y - filled, treated),
        ("gappy", "cuped"): reference.cuped(y, np.column_stack([filled, np.isnan(gappy)]), treated),
        ("text", "cuped"): reference.cuped(y, dummies, treated),
        ("text", "lin"): reference.lin(y, dummies, treated),
    }
    for names, values in expected.items():
        row = card.row(*names, treatment=treatment, segment=segment, segment_value=value)
        assert figures(row) == close(values), names
        assert (row.n_treatment, row.n_control) == (treated.sum(), (~treated).sum())


def test_results_do_not_depend_on_partitions_or_row_order(spark, people, card):
    shuffled = spark.createDataFrame(people.sample(frac=1, random_state=1)).repartition(7)
    assert_same_scorecard(analyze(shuffled, SPEC), card)


def test_lin_with_a_text_covariate_is_post_stratification(spark, people):
    spec = ab_spec({"covariates": ["country"]}, estimators=["lin"])
    row = analyze(spark.createDataFrame(people), spec).row("y", treatment="b")
    rows, _ = pair(people)
    means = rows.groupby(["country", "arm"]).y.mean().unstack()
    assert row.estimate == close(
        ((means.b - means.a) * rows.country.value_counts(normalize=True)).sum()
    )


def test_a_log_matches_its_rows_for_every_policy_and_model(spark):
    log = tables.decisions()
    metrics = [
        {"name": "aware", "outcome": "y", **AWARE},
        {"name": "agnostic", "outcome": "y", "prediction": "3 + context"},
        {"name": "ratio", "outcome": "y", "denominator": "d"},
    ]
    spec = log_spec(policies=POLICIES, estimators=OFF_POLICY, metrics=metrics)
    card = analyze(spark.createDataFrame(log), spec)
    for policy in ("new", "alt"):
        y, d, f, p0, context = columns(log, "y", "d", "f", "p0", "context")
        new, old = (chance / p0 for chance in columns(log, f"p_{policy}", "p_old"))
        gap = (log[f"v_{policy}"] - log.v_old).to_numpy()
        for name in OFF_POLICY:
            aware, agnostic = (card.row(m, name, treatment=policy) for m in ("aware", "agnostic"))
            assert figures(aware) == close(reference.off_policy(name, y, new, old, f, gap))
            assert figures(agnostic) == close(reference.off_policy(name, y, new, old, 3 + context))
        terms = reference.linearised(new * y, new * d) - reference.linearised(old * y, old * d)
        assert figures(card.row("ratio", "ips", treatment=policy)) == close(
            reference.mean_of(terms)
        )
        doubly_robust = card.row("aware", "dr", treatment=policy)
        assert doubly_robust.value_control == close((old * (y - f) + log.v_old).mean())
        assert check(card, "effective_sample_size", policy).value == close(
            new.sum() ** 2 / (new**2).sum()
        )
        assert check(card, "weight_mean", policy).value == close(new.mean())
        assert check(card, "largest_weight", policy).value == close(new.max())


def test_a_log_with_units_has_clustered_errors(spark):
    log = tables.decisions()
    metrics = [
        {"name": "y", "outcome": "y", "denominator": 1},
        {"name": "total", "outcome": "y", **AWARE},
    ]
    spec = log_spec(policies=POLICIES, unit="user", metrics=metrics, estimators=OFF_POLICY)
    card = analyze(spark.createDataFrame(log), spec)
    w = (log.p_new - log.p_old) / log.p0
    fit = sm.OLS(w * log.y, np.ones(len(log))).fit(
        cov_type="cluster", cov_kwds={"groups": log.user}
    )
    assert figures(card.row("y", "ips", treatment="new")) == close(
        (fit.params.iloc[0], fit.bse.iloc[0])
    )
    totals = (w * (log.y - log.f) + log.v_new - log.v_old).groupby(log.user).sum().to_numpy()
    assert figures(card.row("total", "dr", treatment="new")) == close(reference.mean_of(totals))
    normalised = [np.average(log.y, weights=log[p] / log.p0) for p in ("p_new", "p_old")]
    assert card.row("y", "snips", treatment="new").estimate == close(normalised[0] - normalised[1])


def test_clipping_limits_each_policys_weight_and_reports_the_share(spark):
    log = tables.decisions()
    card = analyze(spark.createDataFrame(log), log_spec(clip=1.5))
    y, p0, p_new, p_old = columns(log, "y", "p0", "p_new", "p_old")
    new, old = np.minimum(p_new / p0, 1.5), np.minimum(p_old / p0, 1.5)
    assert figures(card.row("y", "ips")) == close(reference.off_policy("ips", y, new, old))
    share = check(card, "clipped_share", "new")
    assert (share.value, share.status) == (close((p_new / p0 > 1.5).mean()), "warn")
    assert check(card, "largest_weight", "new").value == close((p_new / p0).max())


@pytest.mark.parametrize("unit", [None, "user"])
def test_overlap_matches_the_mixture_weights_with_three_arms(spark, unit):
    shares = {"old": 0.5, "new": 0.3, "alt": 0.2}
    log = tables.decisions(shares=shares)
    names = ["ips", "beta_ips", "dr", "beta_dr"]
    spec = ab_spec(
        AWARE, control="old", allocation=shares, policies=POLICIES, unit=unit, estimators=names
    )
    moments = compute_moments(spark.createDataFrame(log), spec)
    card, pooled = combine(moments, spec), combine(moments, spec | {"variance": "pooled"})
    for policy in ("new", "alt"):
        rows, _ = pair(log, policy, "old")
        share = shares[policy] / (shares[policy] + shares["old"])
        w = (rows[f"p_{policy}"] - rows.p_old) / (
            share * rows[f"p_{policy}"] + (1 - share) * rows.p_old
        )
        parts = pd.DataFrame({"w": w, "wy": w * rows.y, "wr": w * (rows.y - rows.f), "n": 1})
        parts = parts.assign(gap=rows[f"v_{policy}"] - rows.v_old, treated=rows.arm == policy)
        parts = parts.groupby(rows.user if unit else rows.index).sum()
        for name in names:
            term = parts.wr if name.endswith("dr") else parts.wy
            beta = (parts.w * term).sum() / (parts.w**2).sum() * name.startswith("beta")
            z = (term - beta * parts.w + parts.gap * name.endswith("dr")).to_numpy()
            expected = reference.stratified(z, parts.treated.to_numpy() > 0, share)
            assert figures(card.row("y", name, treatment=policy)) == close(expected)
            expected = reference.mean_of(z, 1 + name.startswith("beta"))
            assert figures(pooled.row("y", name, treatment=policy)) == close(expected)
        assert check(card, "overlap_agreement", f"y: {policy}").status == "pass"


def test_disjoint_policies_give_dim_exactly(spark, people):
    policies = {arm: f"IF(arm = '{arm}', 0.1 + x2 / 20, 0)" for arm in "abc"}
    names = ["dim", "radim", "ips", "beta_ips", "dr", "beta_dr"]
    spec = ab_spec(
        {"prediction": "f"},
        allocation={"a": 5, "b": 3, "c": 2},
        policies=policies,
        estimators=names,
    )
    card = analyze(spark.createDataFrame(people), spec)
    for name, twin in {"ips": "dim", "beta_ips": "dim", "dr": "radim", "beta_dr": "radim"}.items():
        assert figures(card.row("y", name, treatment="c")) == close(
            figures(card.row("y", twin, treatment="c"))
        )


def test_lin_equals_dr_with_a_linear_model_for_each_arm(spark, people):
    rows, treated = pair(people)
    x = sm.add_constant(rows[["x", "x2"]].to_numpy())
    v_b, v_a = (
        x @ np.linalg.lstsq(x[arm], rows.y[arm], rcond=None)[0] for arm in (treated, ~treated)
    )
    rows = rows.assign(v_a=v_a, v_b=v_b, f=np.where(treated, v_b, v_a))
    model = {"prediction": "f", "policy_predictions": {"a": "v_a", "b": "v_b"}}
    spec = ab_spec({"covariates": ["x", "x2"], **model}, estimators=["radim", "lin", "dr"])
    card = analyze(spark.createDataFrame(rows), spec)
    assert card.row("y", "lin").estimate == close(card.row("y", "dr").estimate)
    assert card.row("y", "lin").value_control == close(card.row("y", "dr").value_control)
    # A prediction that saw the arm is no covariate, so radim does not apply.
    assert check(card, "unused_estimator").subject == "radim"


def test_units_roll_up_and_those_in_two_arms_are_left_out(spark):
    rows = tables.users(1200).assign(user=lambda t: t.id % 300)
    rows["arm"] = np.where((rows.user % 2 == 0) | (rows.id == 1), "a", "b")
    rows.loc[rows.id % 11 == 0, "y"] = None
    rows["user"] = rows.user.astype("Int64").mask(rows.id == 7)
    metrics = [
        {"name": "sum", "outcome": "y", "covariates": ["x"]},
        {"name": "mean", "outcome": "y", "aggregate": "mean"},
        {"name": "max", "outcome": "y", "aggregate": "max"},
        {"name": "per_row", "outcome": "y", "denominator": 1},
    ]
    card = analyze(
        spark.createDataFrame(rows), ab_spec(unit="user", metrics=metrics, segments=["os"])
    )
    kept = rows[(rows.user != 1).fillna(False)]
    units = kept.groupby("user").agg(
        sum=("y", "sum"),
        mean=("y", "mean"),
        max=("y", "max"),
        n=("y", "count"),
        x=("x", "mean"),
        arm=("arm", "max"),
    )
    treated, (total, count) = (units.arm == "b").to_numpy(), columns(units, "sum", "n")
    assert figures(card.row("sum")) == close(
        reference.cuped(total, units[["x"]].to_numpy(), treated)
    )
    for name in ("mean", "max"):
        assert figures(card.row(name)) == close(reference.dim(units[name].to_numpy(), treated))
    assert figures(card.row("per_row")) == close(reference.ratio(total, count, treated))
    assert check(card, "multiple_arms").value == check(card, "missing_unit").value == 1
    assert check(card, "missing_outcome", "sum").value == kept.y.isna().sum()
    assert (
        check(card, "multiple_segment_values").value
        == (kept.groupby("user").os.nunique() > 1).sum()
    )


def test_quantiles_are_exact_and_caps_are_pooled_over_arms(spark, people):
    metrics = [
        {"name": "p90", "outcome": "x2", "quantile": 0.9},
        {"name": "median", "outcome": "gappy", "quantile": 0.5},
        {"name": "pooled", "outcome": "x2", "cap": "95%"},
        {"name": "fixed", "outcome": "gappy", "cap": 6},
    ]
    card = analyze(
        spark.createDataFrame(people).repartition(3), ab_spec(metrics=metrics, segments=["os"])
    )
    rows, treated = pair(people)
    x2, gappy = columns(rows, "x2", "gappy")
    p90 = card.row("p90", treatment="b")
    assert (p90.value_treatment, p90.value_control) == close(
        tuple(np.quantile(x2[arm], 0.9) for arm in (treated, ~treated))
    )
    errors = [reference.quantile(x2[arm], 0.9)[1] for arm in (treated, ~treated)]
    assert p90.std_error == close(np.hypot(*errors))
    median = card.row("median", treatment="b", segment="os", segment_value="ios")
    assert median.value_control == close(rows.query("arm == 'a' and os == 'ios'").gappy.median())
    cap = np.quantile(people.x2, 0.95)
    assert check(card, "cap", "pooled").value == close(cap)
    assert figures(card.row("pooled", treatment="b")) == close(
        reference.dim(np.minimum(x2, cap), treated)
    )
    seen = ~np.isnan(gappy)
    assert figures(card.row("fixed", treatment="b")) == close(
        reference.dim(np.minimum(gappy[seen], 6), treated[seen])
    )


def test_each_of_many_metrics_counts_its_own_missing_rows_in_a_roll_up(spark):
    rng = np.random.default_rng(0)
    values = np.where(rng.random((600, 34)) < np.arange(34) / 60, np.nan, rng.random((600, 34)))
    table = pd.DataFrame(values).add_prefix("y").assign(user=rng.integers(0, 40, 600))
    table["arm"] = np.where(table.user % 2, "a", "b")
    names = [f"y{i}" for i in range(34)]
    spec = ab_spec(unit="user", metrics=[{"name": name, "outcome": name} for name in names])
    card = analyze(spark.createDataFrame(table), spec)
    means = table.groupby(["arm", "user"])[names].sum(min_count=1).groupby("arm").mean()
    for name in names:
        assert check(card, "missing_outcome", name).value == table[name].isna().sum()
        assert card.row(name).estimate == close(means[name]["b"] - means[name]["a"])
