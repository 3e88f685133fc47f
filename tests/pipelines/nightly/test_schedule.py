from datetime import date

import pytest

from tests.support.shop import day
from tests.support.specs import ab_spec
from unify_spark import load_spec
from unify_spark.pipelines.nightly.schedule import Request, Stored, schedule

ROWS, UNITS = load_spec(ab_spec()), load_spec(ab_spec(unit="user"))
AFTER_NIGHT_10 = {"rows": Stored(day(10), None, True), "units": Stored(day(10), day(6), True)}


@pytest.mark.parametrize(
    ("request_", "rows_read", "units_read"),
    [
        (Request(day(11)), (day(8), day(11)), (day(8), day(11))),
        (Request(day(10)), (day(7), day(10)), (day(7), day(10))),
        (Request(day(15)), (day(8), day(15)), (day(8), day(15))),
        (Request(day(5)), None, None),
        (Request(day(5), since=day(4)), (day(1), day(5)), (None, day(10))),
        (Request(day(5), rebuild=True), (None, day(10)), (None, day(10))),
    ],
    ids=["next", "repeated", "missed", "old", "backfill", "rebuild"],
)
def test_the_days_read_after_night_10(request_, rows_read, units_read):
    for spec, kind, expected in ((ROWS, "rows", rows_read), (UNITS, "units", units_read)):
        plan = schedule(spec, request_, AFTER_NIGHT_10[kind])
        assert (plan and plan[:2]) == expected
        assert plan is None or plan.through >= day(10)


def test_state_that_no_longer_fits_is_rebuilt():
    assert schedule(ROWS, Request(day(11)), Stored(day(10), None, False)).first is None


def test_a_mistyped_future_date_does_not_mark_the_days_before_it_as_read():
    assert schedule(UNITS, Request(date(2999, 1, 1)), None).through < date(2999, 1, 1)
