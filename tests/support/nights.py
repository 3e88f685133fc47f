"""Shared by the tests of nightly runs."""

import unify_spark
from tests.support.shop import day
from tests.support.specs import ab_spec, assert_same_scorecard
from unify_spark import Scorecard


def rows_spec(folder):
    """The exposure log as independent rows."""
    metrics = [
        {"name": "seconds", "outcome": "seconds", "covariates": ["warmth", "experiment"]},
        {"name": "capped", "outcome": "nullif(floor(seconds), 3)", "cap": 60},
    ]
    source = {"path": str(folder / "exposures"), "time": "at"}
    return ab_spec(name="rows", source=source, metrics=metrics, segments=["os"])


def nightly_matches_scratch(card, specs, night):
    assert_same_scorecard(
        card, Scorecard.joined(unify_spark.run(spec, as_of=day(night)) for spec in specs)
    )


def commits(folder, tables="*"):
    return len(list(folder.glob(f"{tables}/_delta_log/*.json")))
