"""Inputs that break tools of this kind, through Spark."""

import numpy as np
import pandas as pd
import pytest

from tests.support import reference, tables
from tests.support.specs import ab_spec, check, figures, log_spec
from unify_spark import DataError, SpecError, analyze

OFF_POLICY = ["ips", "snips", "beta_ips", "dr", "beta_dr"]


def values(spark, rows, columns="arm, y"):
    return spark.sql(f"SELECT * FROM VALUES {rows} AS t({columns})")


def metrics(**outcomes):
    return [
        {"name": name, **(keys if isinstance(keys, dict) else {"outcome": keys})}
        for name, keys in outcomes.items()
    ]


@pytest.fixture(scope="module")
def people():
    return tables.pair(tables.users())[0]


def test_a_missing_outcome_follows_the_metrics_rule(spark):
    data = values(
        spark, "('b', 10D), ('b', NULL), ('b', 20D), ('a', 1D), ('a', 2D), (' ', 5D), (NULL, 5D)"
    )
    listed = metrics(
        drop="y", nan="coalesce(y, double('NaN'))", zero={"outcome": "y", "missing": "zero"}
    )
    card = analyze(data, ab_spec(metrics=listed))
    assert [(r.n_treatment, r.value_treatment) for r in card.rows] == [(2, 15), (2, 15), (3, 10)]
    found = check(card, "missing_outcome", "drop")
    assert (found.status, found.value) == ("warn", 1)
    assert "missing: zero" in found.message
    assert "missing: zero" in card.row("drop").message
    assert check(card, "missing_arm").value == 2
    with pytest.raises(DataError, match="column 'y': 1 row with no value"):
        analyze(data, ab_spec({"missing": "error"}))


@pytest.mark.parametrize(
    ("bad", "keys", "message"),
    [
        ("double('inf')", {}, "column 'y': 2 rows with an infinite value"),
        ("double('-inf')", {"unit": "arm"}, "column 'y': 2 rows with an infinite value"),
        ("1e200D", {}, "too large"),
    ],
)
def test_an_infinite_outcome_is_refused_with_its_count(spark, bad, keys, message):
    data = values(spark, f"('a', 1D), ('a', {bad}), ('b', {bad}), ('b', 2D)")
    with pytest.raises(DataError, match=message):
        analyze(data, ab_spec(**keys))


def test_text_among_numbers_is_refused_with_its_count(spark):
    data = values(
        spark, "('a', '1'), ('a', '12 EUR'), ('b', '12d'), ('b', 'NA'), ('b', ' 2 ')"
    ).repartition(2)
    for outcome in ("y", "y * 2"):
        with pytest.raises(DataError, match="column 'y': 2 rows with text .* such as '12 EUR'"):
            analyze(data, ab_spec({"outcome": outcome}))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            ab_spec({"outcome": "contry"}),
            "metrics: 'y': outcome: no column 'contry'; did you mean 'country'",
        ),
        (ab_spec({"outcome": "y / dd"}), "no column 'dd'; did you mean 'd'"),
        (ab_spec({"outcome": "country"}), "is text such as"),
        (ab_spec({"outcome": "array(y)"}), "array<double>, not a number"),
        (ab_spec({"outcome": "sum(y)"}), "aggregates"),
        (ab_spec({"outcome": "lag(y) OVER (ORDER BY id)"}), "window function"),
        (ab_spec({"outcome": "y +* 2"}), "neither a column nor a valid expression"),
        (ab_spec(segments=["oss"]), "segments: no column 'oss'"),
        (ab_spec(source={"filter": "y"}), "filter: 'y' is double, not true or false"),
        (ab_spec(source={"time": "x"}), "time: 'x' is not a date"),
    ],
)
def test_a_field_that_does_not_fit_is_refused_before_the_scan(spark, people, keys, message):
    with pytest.raises(SpecError, match=message):
        analyze(spark.createDataFrame(people), keys)


def test_a_huge_offset_changes_no_error(spark, people):
    people = people.assign(gappy=people.x.where(people.id % 4 > 0))
    listed = metrics(
        plain={"outcome": "y", "covariates": ["gappy"], "prediction": "f"},
        moved={"outcome": "y + 1e9", "covariates": ["gappy - 1e9"], "prediction": "f + 1e9"},
        apart={"outcome": "y + IF(os = 'ios', 1e9, 0)"},
    )
    names = ["dim", "radim", "cuped", "lin", "snips", "beta_ips", "beta_dr"]
    card = analyze(
        spark.createDataFrame(people), ab_spec(metrics=listed, estimators=names, segments=["os"])
    )
    for name in names:
        assert card.row("moved", name).std_error == pytest.approx(
            card.row("plain", name).std_error, rel=1e-6
        )
    ios = {"segment": "os", "segment_value": "ios"}
    assert card.row("apart", "dim", **ios).std_error == pytest.approx(
        card.row("plain", "dim", **ios).std_error, rel=1e-6
    )


def test_a_log_survives_huge_and_constant_rewards_and_identical_policies(spark):
    log = tables.decisions()
    listed = metrics(y={"outcome": "y", "prediction": "f"}, moved="y + 1e9", one="1", tenth="0.1")
    policies = {"old": "p_old", "new": "p_new", "same": "p_old + 0"}
    card = analyze(
        spark.createDataFrame(log),
        log_spec(metrics=listed, policies=policies, estimators=OFF_POLICY),
    )
    for name in ("snips", "beta_ips"):
        moved, plain = (card.row(metric, name, treatment="new") for metric in ("moved", "y"))
        assert moved.std_error == pytest.approx(plain.std_error, rel=1e-6)
        for metric in ("one", "tenth"):
            row = card.row(metric, name, treatment="new")
            assert (*figures(row), row.p_value) == (0, 0, None)
    for name in OFF_POLICY:
        assert figures(card.row("y", name, treatment="same")) == (0, 0)


def test_proportional_and_constant_outcomes_invent_no_p_value(spark):
    data = spark.range(200_000).selectExpr(
        "IF(id % 3 = 0, 'a', 'b') AS arm", "double(1 + id % 17) AS d"
    )
    listed = metrics(
        ratio={"outcome": "0.1 * d", "denominator": "d"},
        large={"outcome": "0.1 * (d + 200)", "denominator": "d + 200"},
        constant="0.1",
    )
    for row in analyze(data, ab_spec(metrics=listed, estimators=["dim", "beta_ips"])).rows:
        assert (*figures(row), row.p_value, row.status) == (0, 0, None, "warning")


@pytest.mark.parametrize("ansi", ["true", "false"])
def test_types_and_arithmetic_act_as_doubles_in_either_ansi_mode(spark, spark_setting, ansi):
    spark_setting("spark.sql.ansi.enabled", ansi)
    data = spark.range(200).selectExpr(
        "id % 2 AS arm",
        "int(2e9 + id % 13) AS big",
        "CAST(id % 13 / 1e5 AS DECIMAL(38, 18)) AS fine",
        "id % 3 = 0 AS flag",
        "int(id % 5) AS `user-item score`",
    )
    listed = metrics(
        big="big", twice="big + big", fine="fine", square="fine * fine * 1e10", flag="flag",
        named="user-item score", share="10 / `user-item score` -- may be zero",
    )  # fmt: skip
    card = analyze(data, ab_spec(control="0.0", metrics=listed))
    i = np.arange(200)
    expected = {"big": i % 13, "twice": i % 13 * 2, "fine": i % 13 / 1e5, "square": (i % 13) ** 2}
    for name, y in (expected | {"flag": i % 3 == 0, "named": i % 5}).items():
        assert card.row(name).std_error == pytest.approx(
            reference.dim(1.0 * y, i % 2 == 1)[1], rel=1e-9
        )
    assert check(card, "missing_outcome", "share").value == 40


def test_nan_is_missing_within_an_expression_too(spark):
    data = values(spark, "('a', 0D), ('a', 3D), ('b', 0D), ('b', 3D), ('b', double('NaN'))")
    listed = metrics(bought="y > 0", filled="coalesce(y, 6)", asked="isnan(y)")
    assert [
        row.value_treatment for row in analyze(data, ab_spec(metrics=listed)).rows
    ] == pytest.approx([0.5, 3, 1 / 3])


def test_a_units_rows_with_no_arm_are_left_out_and_counted(spark):
    data = values(
        spark, "(1, NULL, 100), (1, 'b', 1), (2, 'b', 3), (3, 'a', 1), (4, 'a', 2)", "id, arm, y"
    )
    card = analyze(data, ab_spec(unit="id"))
    assert (card.row("y").value_treatment, check(card, "missing_arm").value) == (2, 1)


def test_an_infinite_reward_is_refused_even_where_its_weight_is_zero(spark):
    data = values(
        spark, "(0.5, 0.5, 0.5, double('inf')), (0.5, 0.4, 0.5, 1D)", "p0, p_new, p_old, y"
    )
    with pytest.raises(DataError, match="1 row with an infinite value"):
        analyze(data, log_spec())


def test_labels_compare_as_trimmed_text(spark):
    rows = "('0', 1), (' 0.0', 2), ('0.00 ', 3), "
    rows += "('007', 4), ('007', 5), ('7', 6), ('1.10', 7), ('1.1', 8)"
    card = analyze(values(spark, rows), ab_spec(control=0))
    assert {r.treatment: r.n_treatment for r in card.rows} == {
        "007": 2,
        "7": 1,
        "1.10": 1,
        "1.1": 1,
    }
    assert card.rows[0].n_control == 3
    doubles = values(spark, "(0D, 1), (-0D, 2), (1e7D, 3), (0.5D, 4), (double('NaN'), 5)")
    assert [r.treatment for r in analyze(doubles, ab_spec(control=0)).rows] == ["0.5", "10000000"]


def test_useless_covariates_add_nothing_and_small_ones_are_kept(spark, people):
    useless = [
        "0.1",
        "7",
        "CAST(NULL AS DOUBLE)",
        "x + 0",
        "0.3 * x + 1",
        "IF(id % 2 = 0, NULL, NULL)",
    ]
    listed = metrics(
        plain={"outcome": "y", "covariates": ["x", "x2"]},
        padded={"outcome": "y", "covariates": ["x * 1e9", "x2 / 1e9", *useless]},
        none={"outcome": "y", "covariates": ["0.1", "CAST(NULL AS DOUBLE)"]},
    )
    card = analyze(
        spark.createDataFrame(people), ab_spec(metrics=listed, estimators=["dim", "cuped", "lin"])
    )
    for name in ("cuped", "lin"):
        assert figures(card.row("padded", name)) == pytest.approx(
            figures(card.row("plain", name)), rel=1e-9
        )
        assert figures(card.row("none", name)) == pytest.approx(
            figures(card.row("none", "dim")), rel=1e-9
        )


def test_caps_neither_erase_rare_revenue_nor_move_a_constant_ratio(spark):
    orders = np.ones(2000)
    orders[:2] = 500
    orders[2:200] = 2
    table = pd.DataFrame(
        {"arm": ["a", "b"] * 1000, "orders": orders, "y": [0.0] * 1990 + [50.0] * 10}
    )
    listed = metrics(
        rare={"outcome": "y", "cap": "99%"},
        edge={"outcome": "y", "cap": "99.5%"},
        slip={"outcome": "y", "cap": 0.99},
        both={"outcome": "y", "cap": [0, "99%"]},
        flat={"outcome": "y = 0", "cap": ["1%", None]},
        value={"outcome": "20 * orders", "denominator": "orders", "cap": "99%"},
    )
    card = analyze(spark.createDataFrame(table), ab_spec(metrics=listed))
    assert card.row("rare").value_control == pytest.approx(0.25)
    assert card.row("edge").value_control == pytest.approx(0.25)
    assert [check(card, "cap", name).status for name in ("rare", "edge", "slip")] == ["warn"] * 3
    assert [check(card, "cap", name).status for name in ("both", "flat")] == ["warn", "fail"]
    assert "cap would be zero" in check(card, "cap", "rare").message
    assert card.row("value").value_control == pytest.approx(20)
    assert check(card, "cap", "value").message == "2 units capped at 40"


def test_bad_propensities_are_refused_with_count_and_cause(spark):
    rows = "(0.5D), (0D), (0D), (-0.7D), (1.5D), (NULL), (double('NaN'))"
    data = values(spark, rows, "p0").selectExpr("p0", "0.5 AS p_new", "0.5 AS p_old", "1 AS y")
    with pytest.raises(DataError) as raised:
        analyze(data, log_spec())
    for part in (
        "2 rows equal to 0",
        "1 row below 0; if it is a log-prob",
        "1 row above 1",
        "2 rows with no value",
    ):
        assert f"propensity 'p0': {part}" in str(raised.value)


def test_an_arm_whose_own_policy_could_not_have_acted_is_refused(spark):
    data = values(
        spark, "('a', 0.5, 0.5, 1), ('b', 0.5, 0.0, 1), (NULL, NULL, NULL, 1)", "arm, p_a, p_b, y"
    )
    spec = ab_spec(allocation={"a": 1, "b": 1}, policies={"a": "p_a", "b": "p_b"})
    with pytest.raises(DataError, match="'p_b': 1 row of arm 'b'"):
        analyze(data, spec)


def test_one_tiny_propensity_warns_in_the_check_and_in_the_rows(spark):
    data = spark.range(10_001).selectExpr(
        "IF(id = 0, 1e-6, 0.5) AS p0",
        "0.4 + id % 2 / 5 AS p_new",
        "p0 AS p_old",
        "id % 3 AS y",
        "id < 5000 AS early",
    )
    card = analyze(data, log_spec(segments=["early"]))
    assert check(card, "effective_sample_size", "new").status == "warn"
    statuses = {row.segment_value: row.status for row in card.rows if row.headline}
    assert statuses == {None: "warning", "true": "warning", "false": "ok"}


def test_no_rows_is_an_error(spark, people):
    with pytest.raises(DataError, match="has no rows that pass its filter"):
        analyze(spark.createDataFrame(people), ab_spec(source={"filter": "y > 1e6"}))
    log = spark.createDataFrame(tables.decisions()).where("y > 1e6")
    with pytest.raises(DataError, match="has no rows"):
        analyze(log, log_spec())
