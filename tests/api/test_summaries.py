"""Totals give what their rows would."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import unify_spark
from unify_spark import DataError, SpecError, combine_summaries, load_spec
from unify_spark.moments.experiment import Cell
from unify_spark.moments.rollups import Group, breakdowns
from unify_spark.moments.summaries import Summary, summarised_moments

COLUMNS = {"metric": "kpi", "n": "users", "mean": "average", "variance": "spread"}
SPEC = {"name": "totals", "arm": "arm", "control": "old", "summaries": COLUMNS}


@pytest.fixture(scope="module")
def people():
    rng, n = np.random.default_rng(0), 2000
    rows = pd.DataFrame({"arm": rng.choice(["old", "new"], n), "kpi": "spend"})
    rows["os"], rows["plan"] = rng.choice(["ios", "web", "tv"], n), rng.choice(["free", "paid"], n)
    return rows.assign(y=rng.gamma(2, 5, n) + 9 * (rows.os == "ios") + 2 * (rows.arm == "new"))


def totals(rows, *by):
    figures = {"users": "size", "average": "mean", "spread": "var"}
    return rows.groupby(["kpi", "arm", *by], dropna=False).y.agg(**figures).reset_index()


def welch(rows):
    return stats.ttest_ind(*(rows.y[rows.arm == arm] for arm in ("new", "old")), equal_var=False)


def cells_of(frame, segments):
    found = {}
    for row in frame.astype(object).where(frame.notna(), None).to_dict("records"):
        figures = {"n": row["users"], "mean": row["average"], "variance": row["spread"]}
        own = found.setdefault(Group(row["kpi"], row["arm"]), {})
        own[tuple(row[name] for name in segments)] = Summary.read(figures, "a row")
    return breakdowns(found, segments)["spend"]


LAYOUTS = {
    "crossed": lambda p: totals(p, "os", "plan"),
    "side by side": lambda p: pd.concat([totals(p, "os"), totals(p, "plan")]),
    "with blank totals": lambda p: pd.concat([totals(p, "os", "plan"), totals(p, "os"), totals(p)]),
    "with named totals": lambda p: pd.concat([totals(p, "os", "plan"), totals(p)]).fillna("All"),
    "with a blank value": lambda p: totals(
        p.assign(os=p.os.mask((p.os == "tv") & (p.plan == "free"))), "os", "plan"
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_counts_each_unit_once(people, layout):
    cells, new = cells_of(LAYOUTS[layout](people), ["os", "plan"]), people[people.arm == "new"]
    for cell, y in (
        ((None, None), new.y),
        (("os", "ios"), new.y[new.os == "ios"]),
        (("plan", "free"), new.y[new.plan == "free"]),
    ):
        assert cells[Cell(*cell, "new")] == pytest.approx(
            (len(y), y.mean(), y.var(ddof=0) * len(y))
        )


def test_a_blank_that_may_be_a_total_or_a_value_is_refused(people):
    with pytest.raises(DataError, match="totals or a group of their own"):
        cells_of(totals(people.assign(os=people.os.where(people.os == "ios")), "os"), ["os"])


def test_a_part_with_no_count_leaves_the_pooled_total_unknown(people):
    parts = totals(people, "os")
    cells = cells_of(parts.assign(users=parts.users.mask(parts.index == 0)), ["os"])
    assert np.isnan(cells[Cell(None, None, "new")].mean)


def test_a_lost_row_leaves_the_pooled_total_unknown_and_a_rare_value_does_not(people):
    assert np.isnan(cells_of(totals(people, "os")[1:], ["os"])[Cell(None, None, "new")].mean)
    rare = totals(people.assign(os=people.os.mask(people.index == 0, "watch")), "os")
    assert not np.isnan(list(cells_of(rare, ["os"]).values())).any()


@pytest.mark.parametrize("gap", [{"variance": None}, {"mean": np.nan}, {"n": 0}, {"n": None}, None])
def test_a_gap_costs_one_comparison(gap):
    whole = {"n": 500, "mean": 3, "variance": 2}
    parts = [whole | {"metric": m, "arm": arm} for m in "yz" for arm in "abc"]
    parts[-1:] = [parts[-1] | gap] if gap else []
    card = combine_summaries(parts, control="a", allocation=dict.fromkeys("abc", 1))
    assert [row.status for row in card.rows] == ["ok", "ok", "ok", "unavailable"]
    assert {check.status for check in card.checks} == {"pass"}


def test_successes_are_a_yes_or_no_outcome():
    parts = [
        {"metric": "y", "arm": arm, "n": 400, "successes": k} for arm, k in (("a", 80), ("b", 110))
    ]
    expected = stats.ttest_ind(np.arange(400.0) < 110, np.arange(400.0) < 80, equal_var=False)
    assert combine_summaries(parts, control="a").row("y").p_value == pytest.approx(expected.pvalue)
    with pytest.raises(DataError, match="successes from 0 to n: n=400, successes=401"):
        combine_summaries([parts[0], parts[1] | {"successes": 401}], control="a")


def test_metrics_scored_together_equal_those_scored_one_by_one():
    rng = np.random.default_rng(1)
    kinds = [{}, {}, {"direction": "lower"}, {"margin": "1%"}, {"one_sided": True}, {}]
    metrics = [{"name": f"m{i}", "outcome": "y", **kind} for i, kind in enumerate(kinds)]
    cells = [Cell(*part, arm) for part in ((None, None), ("os", "tv")) for arm in ("old", "b", "c")]
    moments = summarised_moments(
        {
            metric["name"]: {
                cell: Summary(n, scale * rng.normal(1, 0.1), n * scale**2)
                for cell, n in zip(cells, rng.choice([1, 20, 900], len(cells)), strict=True)
            }
            for metric, scale in zip(metrics, 10.0 ** rng.integers(-6, 9, 6), strict=True)
        }
    )
    spec = SPEC | {"metrics": metrics, "segments": ["os"], "estimators": ["beta_ips", "dim"]}
    together, singly = (
        unify_spark.combine(moments, spec | more) for more in ({}, {"summaries": None})
    )
    frames = (card.to_pandas().drop(columns="definition") for card in (together, singly))
    pd.testing.assert_frame_equal(*frames, rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"unit": "id"}, "unit needs rows"),
        ({"strata": ["os"]}, "strata needs rows"),
        ({"source": {"time": "day"}}, "choose one day's totals with filter"),
        ({"metrics": [{"name": "y", "covariates": ["x"]}]}, "'y': covariates needs rows"),
        ({"summaries": COLUMNS | {"successes": "k"}}, "or else successes"),
        ({"arm": None}, "summaries needs arm"),
    ],
)
def test_keys_that_need_rows_are_refused(keys, message):
    with pytest.raises(SpecError, match=message):
        load_spec(SPEC | keys)


def test_a_file_of_totals_gives_segments_roles_and_a_decision(spark, people, tmp_path):
    both = pd.concat([people.assign(kpi="007"), people])
    totals(both, "os").to_csv(tmp_path / "totals.csv", index=False)
    spec = SPEC | {"source": {"path": str(tmp_path / "totals.csv")}}
    card = unify_spark.run(spec | {"segments": ["os"], "metrics": [{"name": "spend"}]})
    assert card.row("spend").p_value == pytest.approx(welch(people).pvalue)
    on_tv = card.row("007", segment="os", segment_value="tv")
    assert on_tv.p_value == pytest.approx(welch(people[people.os == "tv"]).pvalue)
    assert (card.row("spend").role, on_tv.role) == ("goal", "secondary")
    assert [each.decision for each in card.decisions] == ["ship"]
    with pytest.raises(DataError, match="'007', 'new' appears more than once"):
        unify_spark.run(spec)
    with pytest.raises(DataError, match="'SPEND', 'spend' look like one"):
        unify_spark.run(
            spec
            | {
                "summaries": COLUMNS | {"metric": "IF(kpi = 'spend', kpi, 'SPEND')"},
                "segments": ["os"],
            }
        )
