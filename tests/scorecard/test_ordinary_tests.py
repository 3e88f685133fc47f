"""Tests whose figures are simple, and whose decision is easy to get wrong."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from tests.calibration import faults
from tests.calibration.decisions import AS_TOTALS
from tests.calibration.whole_decisions import CANARIES, DESIGNS, harm_found, shares
from tests.support import in_memory
from tests.support.specs import ab_spec, check, log_spec
from tests.support.trials import day, trial
from unify_spark import SpecError, combine, combine_summaries
from unify_spark.moments import features
from unify_spark.moments.experiment import Cell
from unify_spark.moments.summaries import Summary, summarised_moments

GOAL, GUARDRAIL = {"role": "goal"}, {"role": "guardrail", "direction": "lower"}


def means(name, old, new, n=100_000, variance=25):
    arms = (("a", old), ("b", new))
    return [{"metric": name, "arm": a, "n": n, "mean": m, "variance": variance} for a, m in arms]


def events(name, old, new, n=100_000):
    return [{"metric": name, "arm": a, "n": n, "successes": k} for a, k in (("a", old), ("b", new))]


def with_a_winner(totals, **metrics):
    listed = [{"name": name, **keys} for name, keys in ({"goal": GOAL} | metrics).items()]
    return combine_summaries(means("goal", 10, 10.3) + totals, control="a", metrics=listed)


def test_a_correction_applies_within_each_role():
    roles = {"a": "goal", "b": "goal", "c": "guardrail", "d": None, "e": None, "f": None}
    lifts = dict(zip(roles, [0.004, 0.008, 0.009, 0.002, 0.006, 0.01], strict=True))
    card = trial(lifts, {name: {"role": role} for name, role in roles.items()}, correction="holm")
    for family in ("ab", "c", "def"):
        expected = multipletests([card.row(name).p_value for name in family], method="holm")[1]
        assert [card.row(name).p_adjusted for name in family] == pytest.approx(expected)


@pytest.mark.parametrize(("errors", "decision"), [(2.9, "ship"), (3.1, "stop")])
def test_harm_must_stand_out_among_twenty_guardrails(errors, decision):
    metrics = {"y": GOAL} | {f"g{i}": GUARDRAIL for i in range(20)}
    (made,) = trial({"y": 0.03, "g7": 0.004 * errors}, metrics).decisions
    assert (made.decision, "g7 could be chance" in made.reason) == (decision, decision == "ship")


def test_a_correction_over_segments_does_not_hide_harm():
    totals = means("goal", 10, 10.3) + means("g", 10, 10.06)
    totals += [
        row | {"segment": "city", "segment_value": city}
        for city in range(50)
        for row in means("goal", 10, 10, 2000) + means("g", 10, 10, 2000)
    ]
    metrics = [{"name": "goal", **GOAL}, {"name": "g", **GUARDRAIL}]
    card = combine_summaries(totals, control="a", metrics=metrics, correction="holm", family="all")
    assert card.decisions[0].decision == "stop"


def test_a_one_sided_goal_that_collapses_stops_the_test():
    card = trial({"y": 0.03, "z": -0.3}, {"y": GOAL, "z": GOAL | {"one_sided": True}})
    assert (card.row("z").verdict, card.decisions[0].decision) == ("inconclusive", "stop")


@pytest.mark.parametrize(
    "totals", [events("g", 0, 100_000), means("g", 200, 300, variance=0)], ids=["all", "constant"]
)
def test_harm_to_every_unit_stops_though_no_arm_varies(totals):
    assert with_a_winner(totals, g=GUARDRAIL).decisions[0].decision == "stop"


def test_a_rare_event_may_be_allowed_to_double():
    card = with_a_winner(events("g", 40, 44), g=GUARDRAIL | {"margin": "100%"})
    assert card.decisions[0].decision == "ship"
    with pytest.raises(SpecError, match="a fall of 100% or more"):
        with_a_winner(events("g", 40, 44), g={"margin": "100%"})


def test_a_reason_to_ship_says_what_the_guardrails_leave_open():
    totals = events("crash", 40, 58) + events("typo", 0, 0) + means("latency", 10, 10)
    card = with_a_winner(totals, crash=GUARDRAIL, typo=GUARDRAIL, latency=GUARDRAIL)
    assert card.decisions[0].reason == (
        "It improves goal, and no guardrail shows clear harm. "
        f"Harm of up to {card.row('crash').rel_ci_upper:.0%} to crash is not ruled out. "
        "Nothing varied in typo, so check that events are logged and matched."
    )
    assert (check(card, "no_variation").subject, card.row("typo").status) == ("typo: b", "warning")


def test_a_margin_in_percent_of_nothing_asks_for_a_number():
    (made,) = with_a_winner(events("g", 0, 0), g=GUARDRAIL | {"margin": "10%"}).decisions
    assert (made.decision, "give the margin as a number" in made.reason) == ("wait", True)


def test_a_margin_in_percent_is_a_test_of_the_treatment_against_a_multiple_of_the_control():
    row = with_a_winner(means("g", 2, 2.1, 400, 4), g=GUARDRAIL | {"margin": "30%"}).row("g")
    expected = stats.ttest_ind_from_stats(2.1, 2, 400, 2.6, 2.6, 400, False, "less")
    assert row.p_non_inferior == pytest.approx(expected.pvalue)


@pytest.mark.parametrize(("shift", "verdict"), [(0, "non_inferior"), (20, "worse")])
def test_a_quantile_on_ties_can_keep_a_margin(shift, verdict):
    y = np.random.default_rng(0).choice([100.0, 110, 120], (2, 4000), p=[0.2, 0.6, 0.2])
    arms = {arm: in_memory.quantile_vector(y[i] + i * shift, 0.5) for i, arm in enumerate("ab")}
    spec = ab_spec({"quantile": 0.5, "direction": "lower", "margin": "5%"})
    card = combine(in_memory.experiment(arms), spec)
    assert (card.row("y").std_error, card.row("y").verdict) == (0, verdict)
    assert "no_variation" not in [each.check for each in card.checks]


def test_a_ratio_over_unequal_stores_has_about_the_jackknifes_interval():
    rng, treated = np.random.default_rng(0), np.arange(40) % 2 == 0
    ours, jackknife = [], []
    for _ in range(40):
        d = rng.lognormal(8, 1.3, 40)
        y = d * rng.lognormal(-2.3, 0.2, 40)
        row = combine(in_memory.two_arms(treated, y, d=d), ab_spec({"denominator": "d"})).row("y")
        residuals = [
            (y[arm] - d[arm] * y[arm].sum() / d[arm].sum()) / (d[arm].sum() - d[arm])
            for arm in (treated, ~treated)
        ]
        jackknife.append(stats.t.ppf(0.975, 38) * np.linalg.norm(residuals))
        ours.append(row.ci_upper - row.estimate)
    assert (row.interval, np.mean(ours)) == (
        "leverage",
        pytest.approx(np.mean(jackknife), rel=0.12),
    )


def test_a_sequential_test_of_ten_units_allows_for_its_few_degrees_of_freedom():
    totals = means("y", 10, 12.2, n=5, variance=1)
    row = combine_summaries(totals, control="a", sequential={"planned_units": 10}).row("y")
    assert (row.estimate > 3.4 * row.std_error, row.verdict) == (True, "inconclusive")


def test_intervals_stay_inside_what_the_metric_can_be():
    rng, treated = np.random.default_rng(0), np.arange(24) < 12
    spend = np.where(np.arange(24) % 6 == 0, 90 - 80 * treated, 0) + rng.random(24)
    row = combine(in_memory.two_arms(treated, spend), ab_spec()).row("y")
    assert (row.value_control_lower, row.rel_ci_lower) == (0, -1)
    signed = combine(in_memory.two_arms(treated, spend - 10), ab_spec()).row("y")
    assert signed.value_control_lower < -1
    weights, clicks = np.where(np.arange(1000) < 1, 500.0, 0.5), 1.0 * (np.arange(1000) % 9 == 1)
    log = in_memory.experiment({None: in_memory.weighted_vectors(clicks, weights, 1 + 0 * clicks)})
    row = combine(log, log_spec({"reward_range": [0, 1]}, max_weight=5000)).row("y")
    assert 0 <= row.value_treatment_lower < row.value_treatment_upper <= 1
    assert -1 <= row.ci_lower < row.ci_upper <= 1


def test_a_gain_that_a_falling_denominator_explains_is_investigated_unless_accepted():
    moments, spec = faults.denominator_shift(np.random.default_rng(0), 0.5, True)
    (made,) = combine(moments, spec).decisions
    assert (made.decision, "its numerator fell too" in made.reason) == ("investigate", True)
    assert (
        combine(moments, spec | {"accept": ["denominator_shift"]}).decisions[0].decision == "ship"
    )


@pytest.mark.parametrize(
    ("metric", "buyers", "size", "decision"),
    [
        ({}, 0.24, 0.6, "investigate"),
        ({}, 0.2, 0.8, "investigate"),
        ({}, 0.24, 2, "ship"),
        ({"margin": "10%"}, 0.2, 0.7, "investigate"),
    ],
    ids=["makes the gain", "hides a loss", "trims a real gain", "hides harm beyond a margin"],
)
def test_what_a_cap_does_to_the_effect_decides_whether_to_investigate(
    metric, buyers, size, decision
):
    rng, treated = np.random.default_rng(0), np.arange(100_000) % 2 == 0
    y = (rng.random(len(treated)) < np.where(treated, buyers, 0.2)) * 20.0
    y *= 1 + rng.gamma(4, 1, len(treated)) * np.where(treated, size, 1)
    card = combine(in_memory.capped(treated, y, 30), ab_spec({"cap": 30, **metric}))
    assert card.decisions[0].decision == decision


def test_a_guardrail_whose_events_vanish_from_one_arm_is_investigated():
    rng, treated = np.random.default_rng(0), np.arange(4000) % 2 == 0
    latency = np.where(treated, np.nan, rng.gamma(9, 10, 4000))
    tallies = {"g": {features.NO_EVENTS: treated, features.MISSING: 0 * treated}}
    vectors = {"y": {"y": rng.normal(treated)}, "g": {"y": latency}}
    metrics = [{"name": "y", "outcome": "y"}, {"name": "g", "outcome": "g", "missing": "no_event"}]
    metrics[1] |= GUARDRAIL
    card = combine(in_memory.from_rows(treated, vectors, tallies=tallies), ab_spec(metrics=metrics))
    assert card.decisions[0].reason == "The event_share check failed, so g cannot be trusted."


def windowed(role, full, seen, closed_share=0.5, margin=None, **keys):
    """A test on day 10 with a clear winner beside `y`, unless that is the goal. `full` has each
    arm's rate in a closed window, and `seen` in one that is cut short."""
    rng, n = np.random.default_rng(0), 100_000
    treated, is_closed = np.arange(n) % 2, np.arange(n) < n * closed_share
    y = 1.0 * (rng.random(n) < np.where(is_closed, np.take(full, treated), np.take(seen, treated)))
    vectors, tallies = in_memory.with_open_windows(y, ~is_closed)
    vectors["won"] = {"y": rng.normal(treated)}
    metric = {"fact": "orders", "window_days": 7, "role": role, "margin": margin}
    spec = ab_spec(metric, **faults.WITH_ORDERS, **keys)
    spec["metrics"].append({"name": "won", "outcome": "won"})
    days = np.arange(n) * 10 // n
    moments = in_memory.from_rows(treated == 1, vectors, days=days, tallies=tallies)
    return combine(replace(moments, as_of=day(10)), spec)


@pytest.mark.parametrize(
    ("expected", "role", "full", "seen", "keys"),
    [
        ("ship", "goal", (0.2, 0.22), (0.1, 0.11), {}),
        ("wait", "goal", (0.2, 0.2), (0.1, 0.13), {}),
        ("ship", "goal", (0.2, 0.2), (0.1, 0.13), {"accept": ["open_window"]}),
        ("wait", "goal", (0.2, 0.2), (0.1, 0.13), {"closed_share": 0}),
        ("wait", "goal", (0.2, 0.2), (0.13, 0.1), {}),
        ("stop", "goal", (0.2, 0.2), (0.13, 0.1), {"closed_share": 0}),
        ("wait", "goal", (0.2, 0.21), (0, 0), {"closed_share": 0.1, "smallest_effect": 0.01}),
        ("ship", "guardrail", (0.2, 0.2), (0.13, 0.1), {}),
        ("stop", "guardrail", (0.2, 0.17), (0.4, 0.403), {"closed_share": 0.1}),
        ("stop", "guardrail", (0.4, 0.35), (0, 0), {"closed_share": 0.1, "margin": 0.02}),
        ("inconclusive", "guardrail", (0.2, 0.2), (0, 0), {"closed_share": 0, "end": day(10)}),
    ],
    ids=[
        "a real gain",
        "the same buyers buy sooner",
        "unless that is accepted",
        "a gain with no closed window",
        "the same buyers buy later",
        "harm with no closed window",
        "a cut window is no proof of futility",
        "a guardrail that only comes later",
        "harm that only closed windows show",
        "a margin that only cut windows keep",
        "a window that is longer than the test",
    ],
)
def test_windows_that_are_cut_short(expected, role, full, seen, keys):
    assert windowed(role, full, seen, **keys).decisions[0].decision == expected


def test_the_share_cut_short_is_given_and_the_wait_for_enough_closed_windows():
    card = windowed("goal", (0.2, 0.2), (0.1, 0.13))
    assert (check(card, "open_window").status, check(card, "open_window").value) == ("warn", 0.5)
    assert "cuts 50% of the windows short" in card.row("y").message
    spec = {"sequential": {"planned_units": 10**5}, "closed_share": 0}
    (made,) = windowed("guardrail", (0, 0), (0, 0), **spec).decisions
    assert (made.decision, made.reason) == ("wait", "Too few windows have closed to measure y.")


def test_a_shift_in_activation_that_its_own_check_misses_seldom_ships():
    def shipped(shift, gain):
        rng = np.random.default_rng(0)
        cards = (combine(*faults.activated(rng, 0.5, shift, gain, 100_000)) for _ in range(30))
        return sum(card.decisions[0].decision == "ship" for card in cards)

    assert (shipped(-0.06, 0) <= 2, shipped(0, 0.14) >= 28) == (True, True)


def test_whole_tests_are_decided_rightly_day_by_day():
    design = DESIGNS["0.1% rates, 5/95"]
    assert shares(design, False, {"goal": design.gain}, runs=10)["ship"] >= 0.9
    ours, exact = harm_found(*CANARIES["0.1% rising 4-fold, 1/99"], False, runs=20)
    assert ours >= exact > 0


def test_a_median_that_jumps_between_ties_stops_a_sequential_test():
    y = np.random.default_rng(0).normal([[120], [240]], 10, (2, 50_000)).round()
    arms = {arm: in_memory.quantile_vector(y[i], 0.5) for i, arm in enumerate("ab")}
    spec = ab_spec({"quantile": 0.5, **GUARDRAIL}, sequential={"planned_units": 10**5})
    assert combine(in_memory.experiment(arms), spec).decisions[0].decision == "stop"


@pytest.mark.parametrize(
    ("totals", "metric", "least"),
    [(means("y", 10, 10.01, 4 * 10**6), {"one_sided": True}, "1%"), (events("y", 0, 0), {}, 0.005)],
    ids=["one-sided", "no events"],
)
def test_a_gain_worth_shipping_is_ruled_out_for_any_goal(totals, metric, least):
    keys = {"metrics": [{"name": "y", **metric}], "smallest_effect": least}
    assert combine_summaries(totals, control="a", **keys).decisions[0].decision == "stop"


def test_totals_that_the_spec_does_not_list_are_no_goal_of_a_test_that_must_do_no_harm():
    moments = summarised_moments(
        {
            name: {Cell(None, None, a): Summary(10**6, m, 25e6) for a, m in (("a", 10), ("b", new))}
            for name, new in (("scrolls", 9), ("y", 10))
        }
    )
    spec = ab_spec({"role": "guardrail", "margin": "1%"}, **AS_TOTALS)
    assert combine(moments, spec).decisions[0].decision == "ship"


def test_a_guardrail_whose_window_is_as_long_as_the_test_is_judged_on_what_was_seen():
    (made,) = windowed("guardrail", (0, 0), (0.1, 0.1), closed_share=0, end=day(10)).decisions
    assert (made.decision, "For y, nearly all windows were cut" in made.reason) == ("ship", True)


def test_a_shift_in_activation_that_hides_harm_is_investigated():
    moments, spec = faults.activated(np.random.default_rng(0), 0.5, -0.1, -0.1, 100_000)
    card = combine(moments, spec | {"accept": ["activation_rate"]})
    assert (card.row("y").p_value > 0.05, check(card, "activation_bias").status) == (True, "fail")
