"""Tables as release 0.1.0 wrote them, after night 5. Never regenerate them: every later release
must open these very files."""

import shutil
from pathlib import Path

import pytest

import unify_spark
from tests.support.nights import nightly_matches_scratch
from tests.support.shop import day
from unify_spark.store.results import Results

FIXTURE = Path(__file__).parent / "format_version_1"
SPECS = sorted(FIXTURE.glob("*.yaml"))


@pytest.fixture
def where(delta, tmp_path):
    return shutil.copytree(FIXTURE / "tables", tmp_path / "tables")


def show_sources(spark, condition="true"):
    for name in ("exposures", "orders"):
        frame = spark.read.parquet(str(FIXTURE / f"{name}.parquet"))
        frame.where(condition if name == "exposures" else "true").createOrReplaceTempView(
            f"v1_{name}"
        )


def test_stored_moments_still_give_the_stored_scorecard(delta, where):
    for spec in map(unify_spark.load_spec, SPECS):
        stored = Results(delta, str(where)).scorecards([spec.name], day(5))
        again = unify_spark.combine(unify_spark.stored_moments(where, spec.name), spec)
        assert [(r.metric, r.segment_value, r.estimate, r.std_error) for r in again.rows] == [
            (r.metric, r.segment_value, pytest.approx(r.estimate), pytest.approx(r.std_error))
            for r in stored.rows
        ]


@pytest.mark.slow
def test_the_next_night_builds_on_the_stored_state(delta, where):
    show_sources(delta, f"at >= '{day(3)}'")
    card = unify_spark.nightly(SPECS, as_of=day(6), output=where)
    show_sources(delta)
    nightly_matches_scratch(card, SPECS, 6)
