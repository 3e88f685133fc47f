import shutil
from pathlib import Path

import pytest
from chispa import assert_df_equality

import unify_spark
from tests.support import tables
from tests.support.specs import ab_spec, assert_same_scorecard, write_spec
from unify_spark import StoreError
from unify_spark.store.delta_table import FORMAT_VERSION, VERSION_PROPERTY
from unify_spark.store.results import Results

ODD_NAME = "o'clock $x \\ <b>"


@pytest.fixture(scope="module")
def stored(delta, tmp_path_factory):
    """Two days of one experiment and one of another, from a Delta source; the first day twice."""
    folder = tmp_path_factory.mktemp("stored")
    people = delta.createDataFrame(tables.users().replace({"web": "=1+1 o'clock"}))
    people = people.selectExpr("*", "date_add(DATE '2026-03-01', int(id % 3)) AS day")
    people.write.format("delta").save(str(folder / "users"))
    source = {"path": str(folder / "users"), "time": "day"}
    spec = ab_spec({"covariates": ["x", "country"]}, source=source, segments=["os"])
    where = str(folder / "out put")
    unify_spark.run(spec | {"segments": ["os", "country"]}, as_of="2026-03-01", output=where)
    cards = [
        unify_spark.run(spec, as_of="2026-03-02", output=where),
        unify_spark.run(spec | {"name": ODD_NAME}, output=where),
        unify_spark.run(spec, as_of="2026-03-01", output=where),
    ]
    return spec, where, cards


def test_a_rerun_replaces_its_own_day_and_nothing_else(delta, stored):
    _, where, cards = stored
    for name in ("scorecard", "checks", "decisions"):
        convert = f"{name}_to_spark".removeprefix("scorecard_")
        first, second, third = (getattr(card, convert)(delta) for card in cards)
        found = delta.read.format("delta").load(f"{where}/{name}").select(*first.columns)
        assert_df_equality(found, first.union(second).union(third), ignore_row_order=True)
    assert cards[0].rows[0].source_versions == f'{{"{stored[0]["source"]["path"]}": 0}}'


def test_combine_scores_stored_moments_without_the_source(stored, command, tmp_path):
    spec, where, cards = stored
    assert_same_scorecard(
        unify_spark.combine(unify_spark.stored_moments(where, "test"), spec), cards[0]
    )
    wider = command(
        "combine",
        write_spec(tmp_path, spec | {"confidence": 0.99}),
        "--store",
        where,
        "--format=json",
    )
    assert wider.json["scorecard"][0]["ci_upper"] > cards[0].rows[0].ci_upper
    changed = command("combine", write_spec(tmp_path, spec | {"unit": "id"}), "--store", where)
    assert changed.status == 2
    assert "compute them again" in changed.err


def test_report_reads_the_stored_tables(delta, stored, command, tmp_path):
    _, where, cards = stored
    assert Results(delta, where).scorecards([ODD_NAME], None) == cards[1]
    assert command("report", "--store", where, "--report", tmp_path / "page.html").status == 0
    page = (tmp_path / "page.html").read_text()
    assert 'id="index"' in page
    assert "Night by night" in page
    assert "Units entering" in page


@pytest.mark.slow
def test_a_night_reads_totals_whole_and_a_backfill_invents_no_history(delta, stored):
    totals = "VALUES ('y', 'a', 500, 100), ('y', 'b', 500, 150) AS t(kpi, arm, users, won)"
    delta.sql(f"SELECT * FROM {totals}").createOrReplaceTempView("totals")
    spec = {"name": "totals", "source": {"table": "totals"}, "arm": "arm", "control": "a"}
    spec["summaries"] = {"metric": "kpi", "n": "users", "successes": "won"}
    card = unify_spark.nightly(spec, since="2026-03-01", as_of="2026-03-03", output=stored[1])
    assert [(str(d.as_of), d.decision) for d in card.decisions] == [("2026-03-03", "ship")]
    assert unify_spark.combine(unify_spark.stored_moments(stored[1], "totals"), spec) == card


@pytest.mark.slow
def test_a_store_of_format_version_1_reports_without_decisions(delta, command, tmp_path):
    where = shutil.copytree(Path(__file__).parent / "format_version_1" / "tables", tmp_path / "old")
    assert command("report", "--store", where, "--report", tmp_path / "page.html").status == 0
    assert (tmp_path / "page.html").read_text().count("No decision") == 2


def test_a_newer_format_and_a_foreign_table_are_refused_before_any_write(delta, stored, tmp_path):
    table = f"delta.`{tmp_path}/scorecard`"
    delta.sql(f"CREATE TABLE {table} (id INT) USING delta")
    with pytest.raises(StoreError, match="not made by unify-spark"):
        unify_spark.run(stored[0], output=tmp_path)
    newer = FORMAT_VERSION + 1
    delta.sql(f"ALTER TABLE {table} SET TBLPROPERTIES ('{VERSION_PROPERTY}' = '{newer}')")
    with pytest.raises(StoreError, match=f"format version {newer}.*upgrade"):
        unify_spark.run(stored[0], output=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["scorecard"]
