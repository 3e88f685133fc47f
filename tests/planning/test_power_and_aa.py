import numpy as np
import pytest
from statsmodels.stats.power import TTestIndPower

import unify_spark
from tests.calibration import power
from tests.support import reference, tables
from tests.support.spark_records import recorded_plans
from tests.support.specs import ab_spec, log_spec, write_spec


def test_power_matches_statsmodels_and_includes_the_adjustments_gain(spark):
    history = tables.users(2000).drop(columns="arm")
    spec = ab_spec({"covariates": ["x"]}, allocation={"a": 3, "b": 1})
    rows = unify_spark.power(spec, spark.createDataFrame(history), effect=0.01, units=40_000)
    y, x = history.y.to_numpy(), history[["x"]].to_numpy()
    for row, sd in zip(
        rows, (y.std(ddof=1), (y - x @ reference.slopes(y, x)).std(ddof=1)), strict=True
    ):
        solve = TTestIndPower().solve_power
        assert row.detectable_effect == pytest.approx(
            sd * solve(None, 10_000, 0.05, 0.8, 3), rel=1e-3
        )
        assert row.units_needed == pytest.approx(
            4 * solve(0.01 * y.mean() / sd, None, 0.05, 0.8, 3), rel=1e-3
        )
    assert rows[1].units_needed / rows[0].units_needed == pytest.approx(
        1 - rows[1].variance_reduction, rel=1e-3
    )


def test_units_with_no_outcome_add_no_power(spark):
    history = spark.createDataFrame(tables.users(2000))
    sparse = {"outcome": "IF(id < 200, y, NULL)"}
    (diluted,), (alone,) = (
        unify_spark.power(ab_spec(sparse), history),
        unify_spark.power(ab_spec(sparse), history.where("id < 200")),
    )
    assert diluted.detectable_effect == pytest.approx(alone.detectable_effect, rel=0.01)


def test_aa_takes_one_pass_and_exposes_an_estimator_that_errs_too_often(spark):
    history = tables.users(6000).assign(wild=np.random.default_rng(0).lognormal(0, 3, 6000))
    metrics = [
        {"name": "y", "outcome": "y", "covariates": ["x"]},
        {"name": "wild", "outcome": "wild"},
    ]
    spec = ab_spec(metrics=metrics, unit="id", allocation={"a": 19, "b": 1})
    with recorded_plans(spark) as plans:
        *tame, wild = unify_spark.aa(spec, spark.createDataFrame(history))
    assert len(plans) == 1
    assert [(row.status, 0.03 < row.rate < 0.07) for row in tame] == [("pass", True)] * 2
    assert (wild.status, wild.rate > 0.1) == ("warn", True)


def test_the_commands_print_tables_and_refuse_a_log(spark, command, tmp_path):
    tables.users().to_parquet(tmp_path / "users.parquet")
    spec = write_spec(tmp_path, ab_spec(source={"path": "users.parquet"}))
    assert "units for +2.0%" in command("power", spec, "--effect", "2%").out
    assert command("aa", spec, "--splits", 50, "--format", "json").json["aa"][0]["splits"] == 50
    assert "is a log" in command("aa", write_spec(tmp_path, log_spec())).err


@pytest.mark.parametrize("share", [0.1, 0.9])
@pytest.mark.parametrize("effect", [-0.4, 0.4])
def test_power_for_a_rare_rate_is_delivered(share, effect):
    assert 0.77 < power.delivered(0.01, effect, share, 1500)[1] < 0.85


def test_power_counts_only_the_spread_within_strata():
    block = np.arange(3000) % 3
    y = np.random.default_rng(0).normal(10 + 5 * block, 1 + block)
    (row,) = power.planned(ab_spec(strata=["block"]), {"y": y}, 0.01, [block])
    within = np.mean([y[block == value].var(ddof=1) for value in range(3)])
    assert (row.baseline, row.std_dev) == pytest.approx((y.mean(), np.sqrt(within)), rel=1e-9)


def test_aa_keeps_its_error_rate_within_strata(spark):
    history = tables.users(3000).assign(block=np.arange(3000) % 3)
    spec = ab_spec({"outcome": "y + 1000 * block"}, strata=["block"], unit="id")
    (row,) = unify_spark.aa(spec, spark.createDataFrame(history), splits=400)
    assert (row.status, row.splits, 0.025 < row.rate < 0.08) == ("pass", 400, True)
