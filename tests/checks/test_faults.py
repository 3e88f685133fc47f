from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.contingency_tables import StratifiedTable

from tests.calibration.alarms import healthy_test, raised
from tests.calibration.faults import FAULTS
from tests.conftest import ROOT
from tests.support import in_memory
from tests.support.specs import ab_spec, check
from unify_spark import combine
from unify_spark.checks import CHECKS
from unify_spark.checks.statistics import same_share
from unify_spark.moments import features

ONLY_WARN = {
    "cap",
    "denominator_shift",
    "effective_sample_size",
    "event_share",
    "no_variation",
    "open_window",
    "segment_balance",
    "segment_difference",
    "stratum_balance",
}


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.mark.parametrize("name", FAULTS)
def test_a_check_is_quiet_on_healthy_data(rng, name):
    assert raised(*FAULTS[name](rng, 0.1, False)) <= {"missing_outcome"}


@pytest.mark.parametrize("name", FAULTS)
def test_a_check_finds_its_fault_and_can_be_overruled(rng, name):
    moments, spec = FAULTS[name](rng, 0.5, True)
    card = combine(moments, spec)
    statuses = {found.status for found in card.checks if found.check == name} - {"pass"}
    assert statuses == {"warn" if name in ONLY_WARN else "fail"}
    assert (card.row("y").verdict == "withheld") == (name not in ONLY_WARN)
    if name not in ONLY_WARN:
        failed = [found.check for found in card.checks if found.status == "fail"]
        row = combine(moments, spec | {"accept": failed}).row("y")
        assert (row.verdict != "withheld", name in row.message) == (True, True)


@pytest.mark.parametrize("share", [0.1, 0.5])
def test_a_healthy_test_of_ten_metrics_raises_nothing(rng, share):
    assert raised(*healthy_test(rng, share, 0.1)) == set()


def test_every_check_is_documented():
    page = (ROOT / "docs" / "checks.md").read_text()
    assert [name for name in CHECKS if f"`{name}`" not in page] == []


def test_shares_are_compared_as_mantel_and_haenszel_do():
    chosen, units = np.array([[230, 900], [1800, 850]]), np.array([[1000, 5000], [9000, 5000]])
    tables = np.stack([chosen, units - chosen], axis=1)
    expected = StratifiedTable(tables).test_null_odds(correction=True).pvalue
    assert same_share(chosen, units) == pytest.approx(expected, rel=0.03)


def test_a_handful_in_a_small_arm_is_judged_as_fisher_does():
    expected = 2 * stats.fisher_exact([[3, 97], [7, 9893]], alternative="greater").pvalue
    found = same_share(np.array([[3], [7]]), np.array([[100], [9900]]))
    assert found == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(("share", "status"), [(0.004, "warn"), (0.05, "fail")])
def test_many_units_in_two_arms_fail(rng, share, status):
    moments = in_memory.two_arms(np.arange(1000) % 2 == 0, rng.normal(size=1000))
    card = combine(replace(moments, notes={"multiple_arms": 1000 * share}), ab_spec(unit="user"))
    assert check(card, "multiple_arms").status == status
    assert (card.row("y").verdict == "withheld") == (status == "fail")


@pytest.mark.parametrize(
    ("name", "events", "near", "status"),
    [
        ("similar_units", 1000, 2, "pass"),
        ("similar_units", 700, 300, "fail"),
        ("matched_events", 0, 0, "fail"),
    ],
)
def test_events_that_find_no_unit(rng, name, events, near, status):
    index = np.arange(1000)
    tallies = {"y": {features.EVENTS: index < events, features.NEAR_EVENTS: index < near}}
    moments = in_memory.from_rows(index % 2 == 0, {"y": {"y": rng.random(1000)}}, tallies=tallies)
    card = combine(moments, ab_spec())
    assert check(card, name).status == status
    assert (card.row("y").verdict == "withheld") == (status == "fail")


def test_a_cap_that_flattens_most_units_is_withheld(rng):
    moments = in_memory.capped(np.arange(2000) % 2 == 0, rng.normal(0, 80, 2000), -100)
    assert combine(moments, ab_spec({"cap": -100})).row("y").verdict == "withheld"


def test_a_floor_that_a_ratio_cannot_take_is_not_reported_as_applied(rng):
    y, ones = rng.uniform(1, 2, 2000), np.ones(2000)
    tallies = {"cap_low": ones / 1000, "capped": 0 * ones, "excess": 0 * ones}
    moments = in_memory.from_rows(
        np.arange(2000) % 2 == 0, {"y": {"y": y, "d": ones}}, tallies={"y": tallies}
    )
    card = combine(moments, ab_spec({"denominator": "d", "cap": ["5%", None]}))
    assert "not applied" in check(card, "cap").message


def test_a_small_arm_with_nothing_to_cap_is_no_alarm():
    index = np.arange(4000)
    y = index % 2 + 0.1 * (index < 200) + 500 * (index >= 3970)
    card = combine(in_memory.capped(index < 200, y, 2), ab_spec({"cap": 2}))
    assert not any("cuts more" in found.message for found in card.checks)


def test_a_covariate_that_one_arm_lacks_more_often_fails(rng):
    treated, x = rng.random(4000) < 0.5, rng.normal(size=4000)
    seen = 1.0 * (rng.random(4000) < 0.8 - 0.2 * treated)
    moments = in_memory.from_rows(treated, {"y": {"y": x + seen, "x0": x * seen, "x0_seen": seen}})
    assert combine(moments, ab_spec({"covariates": ["x"]})).row("y").verdict == "withheld"


def test_arms_that_take_turns_by_day_are_withheld(rng):
    days = rng.integers(0, 14, 4000)
    y = rng.normal(rng.normal(size=14)[days])
    moments = in_memory.from_rows(days % 2 == 0, {"y": {"y": y}}, days=days)
    assert combine(moments, ab_spec(allocation={"a": 1, "b": 1})).row("y").verdict == "withheld"


def test_a_planned_total_stands_when_the_treatment_changes_a_segment(rng):
    treated = rng.random(4000) < 0.5
    member = 1 * (rng.random(4000) < 0.2 + 0.3 * treated)
    moments = in_memory.from_rows(treated, {"y": {"y": rng.normal(member)}}, {"member": member})
    card = combine(moments, ab_spec(segments=["member"], allocation={"a": 1, "b": 1}))
    assert card.row("y").verdict == "better"
    assert "segment_balance" in card.row("y", segment="member", segment_value=1).message


@pytest.mark.parametrize(("harm", "verdict"), [(0.005, "better"), (0.028, "withheld")])
def test_overlap_is_doubted_sooner_when_dim_points_the_other_way(harm, verdict):
    treated = np.arange(16_000) >= 8000
    action = np.arange(16_000) % 20 < 10 + treated
    y = 0.2 * action + 1.4 * (np.arange(16_000) // 20 % 2) - harm * treated
    moments = in_memory.overlapping(treated, y, np.where(action, 0.55, 0.45), 0.5 + 0 * y)
    keys = {"allocation": {"old": 1, "new": 1}, "policies": {"old": "p", "new": "q"}}
    card = combine(moments, ab_spec(control="old", **keys))
    assert card.row("y", "dim").p_value > 0.05
    assert card.row("y").verdict == verdict
