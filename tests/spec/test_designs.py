from datetime import date

import pytest

from tests.support.specs import ab_spec, log_spec
from unify_spark import SpecError, load_spec

TIMED = {"source": {"path": "rows.parquet", "time": "at"}}
EVEN = {"a": 1, "b": 1}


def phase(day, **allocation):
    return {"start": f"2026-03-{day:02}", "allocation": allocation or EVEN}


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (ab_spec(start="2026-03-01"), "start needs source.time"),
        (ab_spec(end="2026-03-01"), "end needs source.time"),
        (ab_spec(phases=[phase(1)]), "phases needs source.time"),
        (ab_spec(start="soon", **TIMED), "start"),
        (ab_spec(start="2026-03-02", end="2026-03-01", **TIMED), "before the start"),
        (ab_spec(phases=[phase(2)], end="2026-03-01", **TIMED), "before the start"),
        (ab_spec(phases=[phase(2)], start="2026-03-01", **TIMED), "before the first of the"),
        (ab_spec(phases=[phase(2), phase(1)], **TIMED), "list them by their start"),
        (ab_spec(phases=[phase(1), phase(1)], **TIMED), "a day of its own"),
        (ab_spec(phases=[phase(1)], allocation=EVEN, **TIMED), "not both"),
        (ab_spec(phases=[phase(1, a=0, b=0)], **TIMED), "no arm has a share"),
        (ab_spec(phases=[phase(1, b=1, c=1)], **TIMED), "'a' is not in phases"),
        (ab_spec(phases=[{"start": "2026-03-01"}], **TIMED), "allocation"),
        (ab_spec(allocation={"a": 1, "b": 0}), "arms with a share above 0"),
        (ab_spec(allocation={"a": 0, "b": 1, "c": 1}), "'a' is not in allocation"),
        (ab_spec(allocation={"a": 1, "b": -1}), "allocation"),
        (ab_spec(strata=["arm"]), "the arm cannot be one"),
        (ab_spec(strata=["block", "block"]), "more than once"),
        (
            ab_spec(
                strata=["x"], allocation=EVEN, policies={"a": "p", "b": "q"}, variance="pooled"
            ),
            "use per_arm",
        ),
        (log_spec(strata=["block"]), "a log has no arms"),
        (log_spec(phases=[phase(1)], **TIMED), "a log has no arms"),
        (ab_spec(accept=["sample_ration"]), "sample_ratio"),
        (ab_spec({"cap": "1%"}), "flatten most units"),
    ],
)
def test_a_design_that_cannot_be_meant_is_refused(spec, message):
    with pytest.raises(SpecError, match=message):
        load_spec(spec)


def test_phases_give_the_first_day_and_the_planned_arms():
    spec = load_spec(ab_spec(phases=[phase(1, a=9, b=1, c=0), phase(8)], **TIMED))
    assert spec.first_day == date(2026, 3, 1)
    assert spec.planned == pytest.approx({"a": 0.7, "b": 0.3})
