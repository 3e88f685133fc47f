import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from statsmodels.stats.multitest import multipletests

from tests.support.specs import check
from unify_spark import DataError, combine_summaries


def summary(arm, n, mean, variance=1, metric="y", **more):
    return {"metric": metric, "arm": arm, "n": n, "mean": mean, "variance": variance, **more}


def two(control_mean, treatment_mean, n=1000, metric=None, **keys):
    summaries = [summary("a", n, control_mean), summary("b", n, treatment_mean)]
    return combine_summaries(
        summaries, control="a", metrics=[{"name": "y", **(metric or {})}], **keys
    )


def test_summaries_give_welchs_test_from_a_pandas_frame():
    frame = pd.DataFrame([summary(0.0, 500, 10, 4), summary(1.0, 300, 10.4, 9)])
    card = combine_summaries(frame, control=0)
    expected = stats.ttest_ind_from_stats(10.4, 3, 300, 10, 2, 500, equal_var=False)
    assert card.row("y", treatment=1).p_value == pytest.approx(expected.pvalue)
    assert card.to_pandas().p_value.item() == card.row("y").p_value


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"metric": "y", "arm": "b", "n": 5}, "summary 2 lacks 'mean', 'variance'"),
        (summary("b", 5, 1, -1), "variance=-1"),
        (summary("b", 5.5, 1), "whole n"),
        (summary("a", 5, 1), "repeats"),
    ],
)
def test_a_bad_summary_is_named(bad, message):
    with pytest.raises(DataError, match=message):
        combine_summaries([summary("a", 5, 1), bad], control="a")


def test_a_rise_from_a_negative_control_is_a_positive_change():
    assert two(-10, -5).row("y").rel_estimate == pytest.approx(0.5)


def test_a_control_of_zero_has_an_absolute_effect_only():
    row = two(0, 2).row("y")
    assert (row.estimate, row.rel_estimate, row.rel_ci_lower, row.status) == (2, None, None, "ok")


@pytest.mark.parametrize("units", [0, 1])
def test_a_thin_segment_is_unavailable_and_the_rest_stands(units):
    parts = [summary("a", 100, 1), summary("b", 100, 2)]
    parts += [
        summary(arm, n, 1, segment="os", segment_value="tv") for arm, n in (("a", 60), ("b", units))
    ]
    total, thin = combine_summaries(parts, control="a").rows
    assert (total.status, thin.status, thin.n_treatment) == ("ok", "unavailable", units)
    assert (thin.estimate, thin.value_control, thin.p_value) == (None, None, None)


@pytest.mark.parametrize("control", ["A", "B"])
def test_a_planned_arm_with_no_units_fails_the_split_and_withholds_verdicts(control):
    parts = [summary("B", 1000, 1), summary("C", 1000, 2)]
    card = combine_summaries(parts, control=control, allocation=dict.fromkeys("ABC", 1))
    assert check(card, "sample_ratio").status == "fail"
    assert {row.verdict for row in card.rows} == {"withheld"}


def test_the_split_is_judged_by_pearsons_test():
    card = combine_summaries(
        [summary("a", 8950, 1), summary("b", 1050, 1)], control="a", allocation={"a": 9, "b": 1}
    )
    found = check(card, "sample_ratio")
    assert (found.status, found.value) == (
        "pass",
        pytest.approx(stats.chisquare([8950, 1050], [9000, 1000]).pvalue),
    )


def test_the_control_matches_by_case_or_the_labels_are_listed():
    parts = [summary("control", 100, 1), summary("test", 100, 2)]
    assert combine_summaries(parts, control="Control").row("y").control == "control"
    with pytest.raises(DataError, match="'old' is not among the arms found, 'control', 'test'"):
        combine_summaries(parts, control="old")


def test_the_confidence_sequence_matches_growthbooks():
    sums = {"a": (3000, 1396.87, 52377.9767), "b": (3461, 2422.7, 134698.29)}
    parts = [summary(arm, n, s / n, (ss - s * s / n) / (n - 1)) for arm, (n, s, ss) in sums.items()]
    row = combine_summaries(parts, control="a", sequential={"planned_units": 1000}).row("y")
    assert (row.rel_estimate, row.rel_ci_lower, row.rel_ci_upper) == pytest.approx(
        (0.50336, -0.55844, 1.56516), abs=5e-6
    )


@pytest.mark.parametrize("one_sided", [False, True])
def test_a_sequential_p_value_is_the_level_at_which_the_bound_touches_zero(one_sided):
    keys = {"metric": {"one_sided": one_sided}, "sequential": {"planned_units": 5000}}
    row = two(0, 0.1, **keys).row("y")
    assert two(0, row.estimate - row.ci_lower, **keys).row("y").p_value == pytest.approx(0.05)


@pytest.mark.parametrize(("correction", "method"), [("holm", "holm"), ("bh", "fdr_bh")])
@pytest.mark.parametrize(("family", "size"), [("totals", 8), ("all", 16)])
def test_corrections_match_statsmodels_and_count_a_comparison_once(
    correction, method, family, size
):
    rng = np.random.default_rng(0)
    parts = [
        summary(
            arm, 500, rng.normal(0, 0.1), metric=f"m{i}", segment=segment, segment_value=segment
        )
        for i in range(5)
        for arm in "abc"
        for segment in (None, "os")
    ]
    metrics = [{"name": f"m{i}", "margin": 0.1 if i == 4 else None} for i in range(5)]
    keys = {"correction": correction, "family": family, "estimators": ["beta_ips", "dim"]}
    card = combine_summaries(parts, control="a", metrics=metrics, **keys)
    corrected = [row for row in card.rows if row.p_adjusted is not None]
    assert [row.estimator for row in corrected] == ["dim"] * size
    expected = multipletests([row.p_value for row in corrected], method=method)[1]
    assert [row.p_adjusted for row in corrected] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("treatment", "metric", "verdict"),
    [
        (10.2, {}, "better"),
        (9.8, {}, "worse"),
        (10.08, {}, "inconclusive"),
        (10.08, {"one_sided": True}, "better"),
        (9.8, {"direction": "lower"}, "better"),
        (9.99, {"margin": "1%"}, "non_inferior"),
        (9.95, {"margin": "1%"}, "inconclusive"),
        (9.8, {"margin": 0.1}, "worse"),
        (10.1, {"margin": 0.2, "direction": "lower"}, "non_inferior"),
    ],
)
def test_verdicts(treatment, metric, verdict):
    assert two(10, treatment, metric=metric).row("y").verdict == verdict


def test_non_inferiority_is_a_one_sided_test_at_the_margin():
    expected = stats.ttest_ind_from_stats(9.97 + 0.1, 1, 1000, 10, 1, 1000, alternative="greater")
    assert two(10, 9.97, metric={"margin": 0.1}).row("y").p_non_inferior == pytest.approx(
        expected.pvalue
    )


def test_chance_and_loss_match_numerical_integration():
    row = two(10, 10.03, prior={"mean": -0.001, "sd": 0.005}).row("y")

    def density(effect):
        return stats.norm.pdf(effect, -0.01, 0.05) * stats.norm.pdf(0.03, effect, row.std_error)

    whole = integrate.quad(density, -1, 1)[0]
    assert row.chance_to_beat == pytest.approx(integrate.quad(density, 0, 1)[0] / whole)
    assert row.expected_loss == pytest.approx(
        integrate.quad(lambda e: -e * density(e), -1, 0)[0] / whole
    )
