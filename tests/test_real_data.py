"""Public data with values from other tools, and NIST's certified ones."""

import csv
import dataclasses
from fractions import Fraction

import numpy as np
import pytest

import unify_spark
from tests.support.specs import ab_spec, figures


@pytest.mark.parametrize("name", ["hillstrom", "nsw", "obd"])
def test_run_gives_every_expected_value(spark, command, real_data, name):
    rows = command("run", real_data / f"{name}.yaml", "--format", "json").json["scorecard"]
    keys = ("experiment", "metric", "treatment", "estimator")
    found = {tuple(row[key] for key in keys): row for row in rows if row["segment"] is None}
    with (real_data / "expected.csv").open() as file:
        expected = [row for row in csv.DictReader(file) if row["experiment"].startswith(name)]
    assert len(expected) == len(found)
    for row in expected:
        for figure in filter(row.get, ("estimate", "std_error", "p_value")):
            value = found[tuple(row[key] for key in keys)][figure]
            assert value == pytest.approx(float(row[figure]), rel=1e-9, abs=0)


def test_pooled_variance_on_nsw_is_hc1(spark, real_data):
    spec = unify_spark.load_spec(real_data / "nsw.yaml")
    card = unify_spark.run(
        dataclasses.replace(spec, variance="pooled", estimators=("ips", "beta_ips"))
    )
    assert card.row("earnings", "beta_ips").std_error == pytest.approx(670.824490767, rel=1e-9)
    assert card.row("earnings", "ips").std_error == pytest.approx(860.293409303, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "certified_sd", "digits"),
    [("AtmWtAg", 1.51048314446410e-05, 9), ("SmLs08", 0.1, 4), ("NumAcc4", 0.1, 8)],
)
def test_nist_values_match_as_far_as_doubles_allow(spark, real_data, name, certified_sd, digits):
    listing = (real_data / "nist" / f"{name}.dat").read_text().rpartition("Data:")[2]
    lines = [line.split() for line in listing.splitlines() if line.strip()[-1:].isdigit()]
    rows = [(line[0] if len(line) > 1 else "1", float(line[-1])) for line in lines]
    data = spark.createDataFrame(rows, "arm STRING, y DOUBLE").repartition(3)
    (vector,) = unify_spark.compute_moments(data, ab_spec(control=1)).vectors.values()
    within, df = vector.moments.comoment.sum(), len(rows) - len(vector.moments.n)
    assert np.sqrt(within / df) == pytest.approx(certified_sd, rel=10.0**-digits, abs=0)
    # What is left is the rounding of the file's decimals to doubles, and none of it is ours.
    groups = [
        [Fraction(y) for arm, y in rows if arm == label] for label in {arm for arm, _ in rows}
    ]
    exact = sum(sum(y * y for y in group) - sum(group) ** 2 / len(group) for group in groups)
    assert within == pytest.approx(float(exact), rel=1e-12, abs=0)


def test_blocks_turn_the_effect_of_phone_calls_round(spark, real_data):
    spec = unify_spark.load_spec(real_data / "phone_calls.yaml")
    card = unify_spark.run(dataclasses.replace(spec, estimators=("dim", "beta_ips")))
    for row in card.rows:
        assert figures(row) == pytest.approx((-0.00782797, 0.00385868), rel=1e-6)
