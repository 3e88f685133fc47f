"""The parts of a metric's units that the scan keeps for the decision, and healthy gaps in data."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import unify_spark
from tests.support import naive, reference, shop
from tests.support.specs import ab_spec, check, figures, log_spec
from unify_spark import SpecError, analyze, load_spec
from unify_spark.moments import features
from unify_spark.moments.experiment import VectorKey

UNITS = 2000


def users(span=14):
    entered = pd.to_timedelta(np.arange(UNITS) * span * 86_400 // UNITS, "s")
    arms = np.where(np.arange(UNITS) % 2, "b", "a")
    return pd.DataFrame({"user": range(UNITS), "arm": arms, "at": shop.START + entered})


def analysed(spark, exposures, facts, metrics, as_of=None, **keys):
    tables = {name: {"time": "at", **keys.pop(name, {})} for name in facts}
    spec = ab_spec(metrics=metrics, source={"time": "at"}, unit="user", facts=tables, **keys)
    frames = {name: spark.createDataFrame(table) for name, table in facts.items()}
    return analyze(spark.createDataFrame(exposures), spec, facts=frames, as_of=as_of)


def test_the_closed_windows_of_a_metric_are_those_of_complete_windows(spark, tmp_path):
    shop.arrive(tmp_path, naive.raw_tables(0), 99)
    cut = {"fact": "all", "outcome": "value", "window_days": 4, "pre_period_days": 2, "cap": "95%"}
    metrics = [cut | {"name": "cut"}, cut | {"name": "whole", "complete_windows": True}]
    spec = naive.spec(tmp_path, metrics, segments=["os"], activation="cart")
    vectors = unify_spark.compute_moments(None, spec, as_of=shop.day(8)).vectors
    part, whole = (
        vectors[VectorKey("cut", part=features.CLOSED_WINDOWS)],
        vectors[VectorKey("whole")],
    )
    assert part.moments.comoment == pytest.approx(whole.moments.comoment)
    assert (part.moments.n == whole.moments.n).all()
    assert part.moments.n.sum() < vectors[VectorKey("cut")].moments.n.sum()


@pytest.mark.parametrize("keys", [{"end": shop.day(13)}, {}], ids=["an end", "an old export"])
def test_buying_sooner_does_not_ship(spark, keys):
    exposures = users()
    buyers = exposures[exposures.user % 4 < 2]
    orders = buyers.assign(
        at=buyers["at"] + pd.to_timedelta(np.where(buyers.arm == "b", 1, 6), "D")
    )
    orders = orders[orders["at"] < shop.START + pd.Timedelta(days=14)]
    # Neither a stray order nor another metric's table shows that later orders would be there.
    later = exposures.assign(at=exposures["at"] + pd.Timedelta(days=9))
    facts = {"orders": pd.concat([orders, later[-1:]]), "views": pd.concat([exposures, later])}
    metrics = [{"name": "y", "fact": "orders", "outcome": 1, "window_days": 7}]
    metrics.append({"name": "views", "fact": "views", "outcome": 1})
    card = analysed(spark, exposures, facts, metrics, **keys)
    assert card.row("y").p_value < 1e-6
    assert check(card, "open_window").value == pytest.approx(0.5, abs=0.001)
    assert (card.decisions[0].decision != "ship", "act sooner" in card.decisions[0].reason) == (
        True,
        True,
    )


def test_a_guardrail_of_the_second_week_waits_for_its_windows(spark):
    exposures = users(span=2)
    visits = exposures[(exposures.arm == "b") | (exposures.user % 4 == 0)]
    later = {"fact": "visits", "outcome": 1, "delay_days": 7, "window_days": 7, "role": "guardrail"}
    metrics = [{"name": "y", "fact": "visits", "outcome": 1}, {"name": "back", **later}]
    keys = {"as_of": shop.day(1), "sequential": {"planned_units": UNITS}}
    (made,) = analysed(spark, exposures, {"visits": visits}, metrics, **keys).decisions
    assert (made.decision, made.days_remaining) == ("wait", 13)


def test_the_diluted_effect_is_the_difference_over_all_exposed_units(spark):
    rng, exposures = np.random.default_rng(0), users()
    exposures["y"], treated = rng.normal(50, 5, UNITS), (exposures.arm == "b").to_numpy()
    is_active = rng.random(UNITS) < 0.3 - 0.03 * treated
    metrics = [{"name": "rows", "outcome": "y"}, {"name": "carts", "fact": "carts", "outcome": "y"}]
    facts = {"carts": exposures[is_active]}
    card = analysed(spark, exposures, facts, metrics, activation="carts")
    for name, y in (("rows", exposures.y), ("carts", exposures.y * is_active)):
        row, test = card.row(name), stats.ttest_ind(y[treated], y[~treated], equal_var=False)
        assert (row.diluted_ci_lower, row.diluted_ci_upper) == pytest.approx(
            tuple(test.confidence_interval())
        )


def test_a_quiet_guardrail_and_a_holiday_do_not_hold_up_a_winner(spark):
    rng, exposures = np.random.default_rng(0), users()
    orders = exposures[(exposures.arm == "b") | (exposures.user % 4 == 0)]
    when = shop.START + pd.to_timedelta(rng.integers(0, 20 * 86_400, 4000), "s")
    refunds = pd.DataFrame({"user": rng.integers(0, UNITS, 4000), "at": when})
    refunds = refunds[(when.weekday < 5) & (when.date != shop.day(12))]
    strangers = exposures.assign(user=exposures.user + UNITS)
    facts = {"orders": orders, "refunds": refunds, "crashes": strangers[::400], "busy": strangers}
    metrics = [{"name": name, "fact": name, "outcome": 1} for name in facts]
    metrics[1:] = [metric | {"role": "guardrail", "direction": "lower"} for metric in metrics[1:]]

    def scored(metrics, as_of):
        return analysed(spark, exposures, facts, metrics, shop.day(as_of), end=shop.day(13))

    card = scored(metrics[:3], 19)
    assert (card.decisions[0].decision, "crashes" in card.decisions[0].reason) == ("ship", True)
    assert [check(card, name).status for name in ("stalled_load", "matched_events")] == ["warn"] * 2
    failed = {each.check for each in scored(metrics, 14).checks if each.status == "fail"}
    assert failed == {"stalled_load", "matched_events"}


@pytest.mark.parametrize("unit", [None, "user"])
def test_a_null_that_means_no_event_is_no_lost_data(spark, unit):
    rng, rows = np.random.default_rng(0), users()
    treated = (rows.arm == "b").to_numpy()
    y = np.where(rng.random(UNITS) < 0.2 + 0.1 * treated, rng.gamma(4, 10, UNITS), np.nan)
    metric = {"outcome": "y", "missing": "no_event"}
    metrics = [metric | {"name": "buyers"}, metric | {"name": "all", "no_events": "zero"}]
    card = analyze(spark.createDataFrame(rows.assign(y=y)), ab_spec(metrics=metrics, unit=unit))
    has = ~np.isnan(y)
    assert figures(card.row("buyers")) == pytest.approx(reference.dim(y[has], treated[has]))
    assert figures(card.row("all")) == pytest.approx(reference.dim(np.nan_to_num(y), treated))
    assert [(c.check, c.status) for c in card.checks if c.status != "pass"] == [
        ("event_share", "warn")
    ]
    assert "that has a value" in card.row("buyers").definition


def test_a_log_cannot_leave_out_decisions_with_no_event():
    with pytest.raises(SpecError, match="no_event would leave out"):
        load_spec(log_spec({"missing": "no_event"}))
