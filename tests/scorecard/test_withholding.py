import numpy as np
import pytest

from tests.support import in_memory, reference
from tests.support.specs import ab_spec, check, figures
from unify_spark import combine

N = 6000
TIMED = {"source": {"path": "rows", "time": "at"}}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def verdicts(card):
    return {(row.metric, row.treatment): row.verdict for row in card.rows if row.verdict}


def test_a_failure_withholds_only_the_metric_and_the_arm_that_rest_on_it(rng):
    arm = np.array(list("abc"))[np.arange(N) % 3]
    y = rng.normal(arm != "a")
    lossy = np.where((arm == "c") & (y < 0), np.nan, y)
    moments = in_memory.from_rows(arm, {"y": {"y": y}, "z": {"y": lossy}})
    card = combine(moments, ab_spec(metrics=[{"name": name, "outcome": name} for name in "yz"]))
    assert verdicts(card) == {
        ("y", "b"): "better",
        ("y", "c"): "better",
        ("z", "b"): "better",
        ("z", "c"): "withheld",
    }
    row = card.row("z", treatment="c")
    assert row.estimate == pytest.approx(np.nanmean(lossy[arm == "c"]) - y[arm == "a"].mean())
    assert "the missing_balance check for z: c failed: set missing: zero" in row.message


@pytest.mark.parametrize(
    ("estimators", "verdict"), [(["dim", "cuped"], "withheld"), (["cuped", "dim"], "better")]
)
def test_a_leaking_covariate_withholds_only_an_adjusted_headline(rng, estimators, verdict):
    treated = np.arange(N) % 2 == 0
    x = rng.normal(treated)
    spec = ab_spec({"covariates": ["x"]}, estimators=estimators)
    assert (
        combine(in_memory.two_arms(treated, rng.normal(x), [x]), spec).row("y").verdict == verdict
    )


@pytest.mark.parametrize(
    ("accept", "status", "verdict"),
    [(["sample_ratio"], "warn", "better"), (["split_change"], "fail", "withheld")],
)
def test_accept_overrules_only_the_check_that_it_names(rng, accept, status, verdict):
    treated = np.arange(N) % 3 == 0
    spec = ab_spec(allocation={"a": 1, "b": 1}, accept=accept)
    card = combine(in_memory.two_arms(treated, rng.normal(treated)), spec)
    assert (check(card, "sample_ratio").status, card.row("y").verdict) == (status, verdict)
    assert card.row("y").status == "warning"


def test_arms_with_no_share_get_no_verdict_and_stay_out_of_the_family(rng):
    arm = np.repeat(["a", "b", "qa", "retired"], [2000, 2000, 80, 60])
    moments = in_memory.from_rows(arm, {"y": {"y": rng.normal(arm > "b")}})
    allocation = {"a": 1, "b": 1, "retired": 0, "never_started": 0}
    card = combine(moments, ab_spec(allocation=allocation, correction="holm"))
    assert verdicts(card) == {("y", "b"): "inconclusive"}
    assert [row.treatment for row in card.rows] == ["b", "qa", "retired"]
    assert card.rows[0].p_adjusted == card.rows[0].p_value
    assert check(card, "sample_ratio").status == "warn"


def ramp(rng, shares, planned=None):
    """A week at each share, in which the outcome has a level of its own."""
    days = rng.integers(0, 7 * len(shares), N)
    week = days // 7
    treated = rng.random(N) < np.array(shares)[week]
    y, starts = rng.normal(0.3 * treated - 2 * week), np.datetime64("2026-03-01") + 7 * week
    phases = [
        {"start": str(start), "allocation": {"a": 1 - share, "b": share}}
        for start, share in zip(np.unique(starts), planned or shares, strict=True)
    ]
    declared = in_memory.from_rows(treated, {"y": {"y": y}}, strata=[starts], days=days)
    card = combine(declared, ab_spec(phases=phases, **TIMED))
    undeclared = combine(in_memory.from_rows(treated, {"y": {"y": y}}, days=days), ab_spec())
    return card, undeclared, (week, y, treated)


@pytest.mark.parametrize("shares", [(0.1, 0.5), (0.5, 0.2), (0.05, 0.2, 0.5), (0.4, 0.5)])
def test_a_ramp_is_right_with_phases_and_withheld_without(rng, shares):
    card, undeclared, columns = ramp(rng, shares)
    assert figures(card.row("y")) == pytest.approx(reference.over_strata(reference.dim, *columns))
    assert (card.row("y").verdict, {found.status for found in card.checks}) == ("better", {"pass"})
    assert undeclared.row("y").verdict == "withheld"
    assert "phases" in check(undeclared, "split_change").message


def test_the_split_is_checked_within_each_phase(rng):
    card, _, _ = ramp(rng, (0.1, 0.4), planned=(0.1, 0.5))
    statuses = [found.status for found in card.checks if found.check == "sample_ratio"]
    assert (statuses, card.row("y").verdict) == (["pass", "fail"], "withheld")


@pytest.mark.parametrize(("stray", "planned"), [(0.002, 0), (0.998, 1)])
def test_a_few_strays_do_not_stand_for_a_phase_in_which_their_arm_is_off(rng, stray, planned):
    card, _, (week, y, treated) = ramp(rng, (0.5, stray), planned=(0.5, planned))
    assert figures(card.row("y")) == pytest.approx(reference.dim(y[week == 0], treated[week == 0]))
    assert check(card, "incomplete_strata").status == "pass"
