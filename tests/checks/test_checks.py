from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.meta_analysis import combine_effects

from tests.support import in_memory, tables
from tests.support.specs import ab_spec, check, log_spec
from unify_spark import combine
from unify_spark.moments.experiment import VectorKey


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(("leak", "status"), [(0, "pass"), (0.4, "fail")])
def test_a_covariate_measured_after_exposure_is_caught(rng, leak, status):
    treated = rng.random(2000) < 0.5
    x = rng.normal(size=2000) + leak * treated
    card = combine(
        in_memory.two_arms(treated, x + rng.normal(size=2000), [x]), ab_spec({"covariates": ["x"]})
    )
    found = check(card, "covariate_balance", "y: x")
    expected = stats.chi2.sf(1999 * np.corrcoef(x, treated)[0, 1] ** 2, 1)
    assert (found.status, found.value) == (status, pytest.approx(expected, rel=1e-9, abs=0))
    assert (card.row("y", "dim").status, card.row("y", "cuped").status) == (
        "ok",
        "warning" if leak else "ok",
    )


@pytest.mark.parametrize(
    ("label", "warned"),
    [("A", True), ("a.", True), ("\uff41", True), ("a+", False), ("-a", False)],
)
def test_an_arm_that_looks_like_another_is_pointed_out(rng, label, warned):
    arms = {arm: in_memory.plain_vector(rng.normal(size=(1, 40))) for arm in ("a", "b", label)}
    card = combine(in_memory.experiment(arms), ab_spec())
    found = [(c.subject, c.status) for c in card.checks if c.check == "similar_labels"]
    assert found == [("arm", "warn")] * warned


def test_a_segment_value_that_looks_like_another_is_pointed_out(rng):
    arms = {arm: in_memory.plain_vector(rng.normal(size=(2, 40))) for arm in "ab"}
    moments = in_memory.experiment(arms)
    spelled = {"0": "d'Or", "1": "d\u2019or"}
    cells = tuple(cell._replace(value=spelled.get(cell.value)) for cell in moments.cells)
    card = combine(replace(moments, cells=cells), ab_spec(segments=["rep"]))
    assert check(card, "similar_labels", "rep").value == 1


@pytest.mark.parametrize(("spread", "status"), [(0, "pass"), (0.3, "warn")])
def test_segments_are_compared_by_cochrans_q(rng, spread, status):
    control, treated = rng.normal(size=(2, 3, 400))
    arms = {
        "a": in_memory.plain_vector(control),
        "b": in_memory.plain_vector(treated + spread * np.arange(3)[:, None]),
    }
    card = combine(in_memory.experiment(arms), ab_spec(segments=["rep"]))
    effects, errors = np.array([(row.estimate, row.std_error) for row in card.rows[1:]]).T
    found = check(card, "segment_difference")
    assert (found.status, found.value) == (
        status,
        pytest.approx(combine_effects(effects, errors**2).test_homogeneity().pvalue),
    )


@pytest.mark.parametrize(("direct_effect", "status"), [(0, "pass"), (0.5, "fail")])
def test_an_arm_that_acts_outside_the_logged_action_is_caught(direct_effect, status):
    log = tables.decisions(5000, shares={"old": 0.5, "new": 0.5})
    mixture = (log.p_new + log.p_old) / 2
    log = log.assign(
        y=log.y + direct_effect * (log.arm == "new"),
        new=log.p_new / mixture,
        old=log.p_old / mixture,
    )
    arms = {}
    for arm, rows in log.groupby("arm"):
        y, new, old = tables.columns(rows, "y", "new", "old")
        arms[arm] = in_memory.weighted_vectors(y, new, old) | {
            VectorKey("y"): in_memory.plain_vector(y)
        }
    spec = ab_spec(
        control="old", allocation={"old": 1, "new": 1}, policies={"old": "p", "new": "q"}
    )
    card = combine(in_memory.experiment(arms), spec)
    w, treated = (log.new - log.old).to_numpy(), (log.arm == "new").to_numpy()
    z = w * (log.y - (w**2 * log.y).sum() / (w**2).sum())
    gaps = [log.y[treated] - z[treated] / 2, -log.y[~treated] - z[~treated] / 2]
    expected = stats.ttest_ind(gaps[0], -gaps[1], equal_var=False).pvalue
    found = check(card, "overlap_agreement")
    assert (found.status, found.value) == (status, pytest.approx(expected, rel=1e-9, abs=0))
    assert ("overlap_agreement" in (card.row("y", "beta_ips").message or "")) == (status == "fail")


@pytest.mark.parametrize(("scale", "status"), [(1, "pass"), (0.94, "warn"), (0.5, "fail")])
def test_weights_that_do_not_average_one_are_caught(scale, status):
    y, p0, p_new, p_old = tables.columns(tables.decisions(5000), "y", "p0", "p_new", "p_old")
    moments = in_memory.experiment(
        {None: in_memory.weighted_vectors(y, scale * p_new / p0, p_old / p0)}
    )
    assert check(combine(moments, log_spec()), "weight_mean", "new").status == status


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        (np.arange(40.0), "fewer than 50 units"),
        (1.0 * (np.arange(4000) < 20), "a few units carry the outcome"),
        (1.0 * (np.arange(4000) >= 20), "a few units carry the outcome"),
        (np.arange(4000.0) - 2000, None),
    ],
)
def test_thin_data_is_flagged(outcome, message):
    row = combine(in_memory.two_arms(np.arange(len(outcome)) % 2 == 0, outcome), ab_spec()).row("y")
    assert message in row.message if message else row.status == "ok"
