"""Metrics of events, against a naive implementation and on tables made by hand."""

import json

import numpy as np
import pandas as pd
import pytest

import unify_spark
from tests.support import naive, reference, shop
from tests.support.specs import ab_spec, check, figures
from unify_spark import DataError, SpecError, analyze, load_spec

UNTIL = pd.Timestamp(shop.day(11), tz="UTC")


@pytest.mark.parametrize(("seed", "activation"), [(0, None), (1, "cart")])
def test_random_definitions_match_pandas(spark, tmp_path, seed, activation):
    rng, tables = np.random.default_rng(seed), naive.raw_tables(seed, users=80, events=2500)
    shop.arrive(tmp_path, tables, 99)
    metrics = [naive.random_metric(rng, f"m{i}") for i in range(20)]
    card = unify_spark.run(naive.spec(tmp_path, metrics, activation=activation), as_of=shop.day(10))
    for metric in metrics:
        units = naive.units(metric, *tables, UNTIL, activation)
        y, d, treated = units.y.to_numpy(float), units.d.to_numpy(float), units.treated.to_numpy()
        x = units.filter(like="x").to_numpy(float) if "pre_period_days" in metric else None
        row = card.row(metric["name"])
        assert row.n_treatment + row.n_control == len(units), metric
        if min(row.n_treatment, row.n_control) > 4:
            assert figures(row) == pytest.approx(reference.ratio(y, d, treated, x), abs=1e-9), (
                metric
            )


def exposed(spark, at="TIMESTAMP '2026-03-02 12:00:00Z'", user="id"):
    return spark.range(4).selectExpr(
        f"{user} AS user", "IF(id < 2, 'a', 'b') AS arm", f"{at} AS at"
    )


def events(spark, rows):
    """Each row is a user, a time, a kind and a value."""
    values = ", ".join(
        f"({user!r}, TIMESTAMP '2026-03-{at}Z', '{kind}', {y})" for user, at, kind, y in rows
    )
    return spark.sql(f"SELECT * FROM VALUES {values} AS t(user, at, kind, y)")


def scored(exposures, log, **metrics):
    keys = metrics.pop("keys", {})
    facts = {"all": {"time": "at"}} | {k: {"time": "at", "filter": f"kind = '{k}'"} for k in "vc"}
    listed = [{"name": name, **metric} for name, metric in metrics.items()]
    spec = ab_spec(metrics=listed, source={"time": "at"}, unit="user", facts=facts, **keys)
    return analyze(exposures, spec, facts=dict.fromkeys(facts, log))


def test_ties_and_repeats_mean_what_the_docs_say(spark):
    rows = [(2, "03 09:00:00", "v", 5), (2, "03 09:00:00", "c", 3), (3, "03 08:00:00", "c", 3)]
    rows += [(3, "03 09:00:00", "v", 7), (3, "03 10:00:00", "v", 1)]
    value = {"fact": "all", "outcome": "y"}
    card = scored(
        exposed(spark),
        events(spark, rows),
        tied={"steps": ["v", "c"]},
        twice={"steps": ["v", "v"]},
        first=value | {"aggregate": "first", "no_events": "zero"},
        last=value | {"aggregate": "last", "no_events": "zero"},
    )
    assert [row.value_treatment for row in card.rows] == [0.5, 0.5, (3 + 3) / 2, (5 + 1) / 2]
    assert json.loads(card.row("tied").funnel) == [
        {"step": "v", "treatment": 1, "control": 0},
        {"step": "c", "treatment": 0.5, "control": 0},
    ]
    assert "2. c" in card.to_html()


@pytest.mark.parametrize("zone", ["UTC", "America/Los_Angeles", "Asia/Tokyo"])
def test_a_fact_of_midnights_is_a_table_of_days(spark, zone):
    daily = events(spark, [(2, f"0{day} 00:00:00", "v", 10**day) for day in (1, 2, 3, 4)])
    metric = {"fact": "all", "outcome": "y"}
    card = scored(
        exposed(spark),
        daily,
        all=metric,
        first_day=metric | {"window_days": 0.25},
        later=metric | {"delay_days": 0.5, "window_days": 1},
        keys={"timezone": zone},
    )
    assert [2 * row.value_treatment for row in card.rows] == [11_100, 100, 1000]


def test_identifiers_that_match_only_loosely_are_counted_and_withhold(spark):
    log = events(spark, [(user, "03 09:00:00", "v", 1) for user in ("U2", "u3", "u3", "x")])
    metric = {"fact": "all", "outcome": "y"}
    card = scored(exposed(spark, user="concat('u', id)"), log, y=metric)
    found = check(card, "similar_units")
    assert (found.status, found.value, card.row("y").verdict) == ("fail", 1, "withheld")
    assert card.row("y").value_treatment == 1
    # Here it is the case that tells two exposed units apart.
    twins = exposed(spark, user="element_at(array('u0', 'u1', 'U2', 'u2'), int(id) + 1)")
    assert "similar_units" not in [each.check for each in scored(twins, log, y=metric).checks]


def test_identifiers_are_compared_in_each_of_a_metrics_facts(spark):
    rows = [("u2", "v"), ("u3", "v"), ("u0", "c"), ("u2", "c"), ("U3", "c")]
    log = events(spark, [(user, "03 09:00:00", kind, 1) for user, kind in rows])
    card = scored(exposed(spark, user="concat('u', id)"), log, y={"steps": ["v", "c"]})
    assert (check(card, "similar_units").value, card.row("y").verdict) == (1, "withheld")


def test_a_quantile_of_events_needs_events_from_two_units_in_each_arm(spark):
    rows = [(0, "v"), (1, "v"), (0, "c"), (1, "c"), (2, "c"), (2, "c"), (3, "other")]
    log = events(spark, [(user, "03 09:00:00", kind, user) for user, kind in rows])
    median = {"outcome": "y", "quantile": 0.5, "quantile_of": "events"}
    card = scored(
        exposed(spark), log, **{name: median | {"fact": name} for name in ("v", "c", "all")}
    )
    assert [row.status for row in card.rows] == ["unavailable", "unavailable", "warning"]


def test_sums_reach_a_threshold_and_ratios_keep_their_units_and_their_numerators(spark):
    rows = [(arm, i, y) for arm in "ab" for i in (1, 2) for y in (10.0, 24.49, 15.51)]
    table = spark.createDataFrame(rows, "arm STRING, i INT, y DOUBLE").coalesce(1)
    metrics = [
        {"name": "spent", "outcome": "y", "at_least": 50},
        {"name": "days", "outcome": "y", "denominator": "i = 1", "aggregate": "active_days"},
        {"name": "floor", "outcome": "IF(i = 1 AND arm = 'a', 0, y)", "denominator": 1},
    ]
    metrics[2]["cap"] = ["40%", 100]
    keys = {"unit": "concat(arm, i)", "source": {"time": "TIMESTAMP '2026-03-01 12:00:00Z'"}}
    card = analyze(table, ab_spec(metrics=metrics, **keys))
    assert [row.value_control for row in card.rows] == pytest.approx([1, 2, 50 / 6])


def test_only_an_event_that_counts_can_fail_an_experiment(spark):
    good = [(2, "03 09:00:00", "v", "1D"), (9, "03 09:00:00", "v", "NULL")]
    good += [(2, "01 09:00:00", "v", "double('inf')")]
    strict = {"fact": "all", "outcome": "y", "missing": "error"}
    assert scored(exposed(spark), events(spark, good), y=strict).row("y").estimate == 0.5
    with pytest.raises(DataError, match="column 'y': 1 row with no value"):
        scored(exposed(spark), events(spark, [*good, (1, "04 09:00:00", "v", "NULL")]), y=strict)


def test_a_covariate_is_its_first_rows_and_source_rows_take_any_aggregate(spark):
    exposures, _ = naive.raw_tables(0)
    rows = exposures.assign(y=exposures.score + exposures["at"].dt.hour).sort_values("at")
    metrics = [{"name": "sum", "outcome": "y", "covariates": ["score"]}]
    metrics += [
        {"name": name, "outcome": "y", "aggregate": name} for name in ("last", "active_days")
    ]
    spec = ab_spec(metrics=metrics, unit="user", source={"time": "at"}, segments=["entry_week"])
    card, units = analyze(spark.createDataFrame(rows), spec), rows.groupby("user")
    treated, x = (units.arm.first() == "b").to_numpy(), units[["score"]].first().to_numpy()
    days = rows["at"].dt.date.groupby(rows.user).nunique().to_numpy(float)
    assert figures(card.row("sum")) == pytest.approx(
        reference.cuped(units.y.sum().to_numpy(), x, treated)
    )
    assert figures(card.row("last")) == pytest.approx(
        reference.dim(units.y.last().to_numpy(), treated)
    )
    assert figures(card.row("active_days")) == pytest.approx(reference.dim(days, treated))
    weeks = {row.segment_value for row in card.rows if row.segment}
    assert weeks == {"2026-02-23", "2026-03-02", "2026-03-09"}


@pytest.mark.parametrize(("gap", "verdict"), [(0, "better"), (0.2, "withheld")])
def test_activation_is_diluted_and_withheld_when_the_arms_differ_in_it(spark, gap, verdict):
    rng, n = np.random.default_rng(0), 2000
    users = pd.DataFrame({"user": range(n), "arm": ["a", "b"] * (n // 2), "at": shop.START})
    active = users[rng.random(n) < 0.3 + gap * (users.arm == "b")]
    log = active.assign(at=shop.START + pd.Timedelta(hours=5), kind="v")
    log["y"] = rng.normal(size=len(log)) + (log.arm == "b")
    frames = map(spark.createDataFrame, (users, log))
    row = scored(*frames, y={"fact": "all", "outcome": "y"}, keys={"activation": "v"}).row("y")
    assert (row.verdict, row.n_treatment + row.n_control) == (verdict, len(log))
    by_arm = log.groupby("arm").y.sum() / (n / 2)
    assert row.diluted_estimate == pytest.approx(by_arm["b"] - by_arm["a"])


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        ({"steps": ["v"]}, "list from 2 to 10"),
        ({"steps": ["v", "w"]}, "unknown table 'w'"),
        ({"steps": ["v", "v"], "outcome": "y"}, "steps cannot be combined with outcome"),
        ({"fact": "v"}, "'outcome' is required"),
        ({"outcome": "y", "delay_days": 1}, "delay_days needs fact"),
        ({"outcome": "y", "fact": "v", "denominator_fact": "v"}, "needs denominator"),
        ({"outcome": "y", "quantile_of": "events"}, "needs quantile"),
        ({"outcome": "y", "cap": [5, 1]}, "must be below"),
        ({"outcome": "y", "cap": ["60%", "99%"]}, "flatten most units"),
        ({"outcome": "y", "denominator": "d", "cap": [5, 500]}, "add to the numerator"),
        ({"outcome": "y", "at_least": 1, "denominator": "d"}, "at_least cannot be combined"),
    ],
)
def test_a_definition_that_makes_no_sense_is_refused(metric, message):
    keys = {"unit": "user", "source": {"time": "at"}, "facts": {"v": {"time": "at"}}}
    with pytest.raises(SpecError, match=message):
        load_spec(ab_spec(metrics=[{"name": "y", **metric}], **keys))
