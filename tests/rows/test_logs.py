"""Sampled logs, slates and rankings, against row-level arithmetic and vw-estimators."""

import numpy as np
import pandas as pd
import pytest
from estimators.slates import pseudo_inverse

import unify_spark
from tests.support import logs, tables
from tests.support.logs import mean_and_error, ranking_spec, ratio_and_error
from tests.support.specs import assert_same_scorecard, check, figures, log_spec
from unify_spark import DataError

MODEL = {"prediction": "f", "policy_predictions": {"new": "v_new", "old": "v_old"}}


@pytest.fixture
def analyze(spark):
    return lambda rows, spec, **more: unify_spark.analyze(spark.createDataFrame(rows), spec, **more)


@pytest.mark.parametrize("unit", [None, "user"])
def test_a_weight_counts_as_that_many_rows_with_the_error_of_a_ratio(analyze, unit):
    rows = tables.decisions().assign(times=lambda t: 1 + 3 * (t.y < 4))
    spec = log_spec(MODEL, weight="times", unit=unit, estimators=["snips", "dr", "ips"])
    card, gap = analyze(rows, spec), (rows.p_new - rows.p_old) / rows.p0
    terms = {"ips": gap * rows.y, "dr": gap * (rows.y - rows.f) + rows.v_new - rows.v_old}
    for name, term in terms.items():
        sums = (
            each.groupby(rows.user if unit else rows.index).sum()
            for each in (rows.times * term, rows.times)
        )
        assert figures(card.row("y", name)) == pytest.approx(ratio_and_error(*sums))
    new, old = (
        np.average(rows.y, weights=rows.times * p / rows.p0) for p in (rows.p_new, rows.p_old)
    )
    assert card.row("y", "snips").estimate == pytest.approx(new - old)
    mean_weight = np.average(rows.p_new / rows.p0, weights=rows.times)
    assert check(card, "weight_mean", "new").value == pytest.approx(mean_weight)


def test_slates_of_any_length_agree_with_vw_and_cluster_by_unit(analyze):
    rows, truth = logs.slates()
    theirs = pseudo_inverse.Estimator()
    for _, slate in rows.groupby("request"):
        theirs.add_example(list(slate.p0), slate.y.sum(), list(slate.p_new))
    sparse = rows.assign(y=rows.y.where((rows.y > 0) | ~rows.request.duplicated()))
    card = analyze(sparse, log_spec(MODEL, slate="request", segments=["os"]))
    assert card.row("y", "ips").value_treatment == pytest.approx(theirs.get())
    assert card.row("y", "beta_dr").ci_lower < truth < card.row("y", "beta_dr").ci_upper
    totals = (
        rows.assign(gap=rows.p_new / rows.p0 - 1).groupby(["user", "request"])[["gap", "y"]].sum()
    )
    by_user = analyze(rows, log_spec({"denominator": 1}, slate="request", unit="user"))
    terms = (totals.gap * totals.y).groupby("user")
    assert figures(by_user.row("y", "ips")) == pytest.approx(
        ratio_and_error(terms.sum(), terms.size())
    )


def test_under_overlap_a_slate_is_weighted_as_a_whole(analyze):
    rows, truth = logs.slates(4000, share=0.3)
    keys = {"arm": "arm", "allocation": {"new": 0.3, "old": 0.7}, "variance": "pooled"}
    card = analyze(rows, log_spec(propensity=None, slate="request", **keys))
    slates = rows.groupby("request").agg({"p_new": "prod", "p_old": "prod", "y": "sum"})
    gap = (slates.p_new - slates.p_old) / (0.3 * slates.p_new + 0.7 * slates.p_old)
    assert figures(card.row("y", "ips")) == pytest.approx(mean_and_error(gap * slates.y))
    headline = card.row("y", "beta_ips")
    assert headline.ci_lower < truth < headline.ci_upper
    assert headline.std_error < card.row("y", "dim").std_error


@pytest.fixture
def across_midnight(tmp_path):
    """Slates that begin in the last second of four days, and their spec."""
    rows, _ = logs.slates(300)
    seconds = rows.request % 4 * 86400 + 86399 + rows.groupby("request").cumcount()
    rows["at"] = logs.FIRST_SECOND + pd.to_timedelta(seconds, "s")
    rows.to_parquet(tmp_path / "log.parquet", coerce_timestamps="us")
    source = {"path": str(tmp_path / "log.parquet"), "time": "at"}
    return rows, log_spec(slate="request", source=source, lookback_days=1)


def test_midnight_cuts_no_slate_in_two(spark, across_midnight):
    rows, spec = across_midnight
    card = unify_spark.run(spec | {"start": "2026-03-02"}, as_of="2026-03-03")
    kept = rows[(rows.request % 4).isin([1, 2])].assign(gap=lambda t: t.p_new / t.p0 - 1)
    totals = kept.groupby("request")[["gap", "y"]].sum()
    assert figures(card.row("y", "ips")) == pytest.approx(mean_and_error(totals.gap * totals.y))


@pytest.mark.slow
def test_nights_of_slates_match_a_full_run(delta, across_midnight, tmp_path):
    _, spec = across_midnight
    by_user = spec | {"name": "by_user", "unit": "user", "weight": "1 + request % 2"}
    for day in ("2026-03-03", "2026-03-04"):
        card = unify_spark.nightly([spec, by_user], as_of=day, output=tmp_path / "out")
    runs = (unify_spark.run(each, as_of=day) for each in (spec, by_user))
    assert_same_scorecard(card, unify_spark.Scorecard.joined(runs))


def test_a_ranking_weighs_clicks_by_examination_and_queries_by_their_weight(analyze):
    rows = logs.rankings().assign(times=lambda t: 1 + t["query"] % 3)
    gains = ((rows.w - 1) * rows.y).groupby(rows["query"]).sum()
    card = analyze(rows, ranking_spec())
    assert [row.estimator for row in card.rows] == ["ips"]
    assert figures(card.rows[0]) == pytest.approx(mean_and_error(gains))
    assert {each.status for each in card.checks} == {"pass"}
    times = rows.groupby("query").times.max()
    sampled = analyze(rows, ranking_spec(weight="times"))
    assert figures(sampled.rows[0]) == pytest.approx(ratio_and_error(times * gains, times))


@pytest.mark.slow
@pytest.mark.parametrize("has_rows", [True, False])
def test_promoting_items_that_were_never_shown_is_missing_support(analyze, has_rows):
    rows = logs.rankings(items=4)
    unseen = rows[rows.shown == 4]["rank"].map(dict(enumerate([*logs.EXAMINATION, 0], 1))).mean()
    card = analyze(rows if has_rows else rows[rows.shown < 4], ranking_spec())
    assert check(card, "missing_support").value == pytest.approx(unseen)
    assert card.rows[0].verdict == "withheld"


@pytest.mark.slow
def test_tied_ranks_and_a_query_with_several_weights_withhold(analyze):
    card = analyze(logs.rankings().assign(rank=1), ranking_spec(weight="1 + y"))
    assert {each.check for each in card.checks if each.status == "fail"} == {
        "tied_ranks",
        "query_weight",
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"weight": "action"}, r"weight 'action': \d+ rows with no number above 0"),
        ({"slate": "nullif(request, 3)"}, "with no value; every slot must name its slate"),
        ({"slate": "request", "segments": ["action"]}, "slates with several values of 'action'"),
    ],
)
def test_bad_rows_of_a_log_are_named(analyze, keys, message):
    with pytest.raises(DataError, match=message):
        analyze(logs.slates(50)[0], log_spec(**keys))


@pytest.mark.slow
@pytest.mark.parametrize(("shift", "message"), [(-1, "count from 0"), (1, "gets no look")])
def test_bad_positions_are_named(analyze, shift, message):
    rows = logs.rankings(100)
    with pytest.raises(DataError, match=message):
        analyze(rows.assign(shown=rows.shown + shift), ranking_spec())
