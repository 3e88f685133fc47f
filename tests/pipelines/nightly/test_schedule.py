from datetime import date

import pytest

from tests.support.shop import day
from tests.support.specs import ab_spec
from unify_spark import load_spec
from unify_spark.pipelines.nightly.schedule import Request, horizon, next_watermarks, schedule

SPEC = load_spec(ab_spec(unit="user"))
BUSY = {day(i): 100 for i in range(11)}
AFTER_NIGHT_10 = next_watermarks(SPEC, day(10), BUSY, None)


@pytest.mark.parametrize(
    ("request_", "read"),
    [
        (Request(day(11)), (day(8), day(11))),
        (Request(day(10)), (day(7), day(10))),
        (Request(day(15)), (day(8), day(15))),
    ],
    ids=["next", "repeated", "missed"],
)
def test_the_days_read_after_night_10(request_, read):
    plan = schedule(SPEC, request_, day(10))
    assert (plan.first, plan.newest) == read
    assert (read[0] - horizon(AFTER_NIGHT_10, plan.first).known).days == 1
    assert plan.through >= day(10)


def test_an_old_date_leaves_the_state_alone_unless_it_is_a_backfill():
    assert schedule(SPEC, Request(day(5)), day(10)) is None
    assert schedule(SPEC, Request(day(5), since=day(4)), day(10)) == (day(1), day(10), day(10))


def test_a_mistyped_future_date_does_not_mark_the_days_before_it_as_read():
    assert schedule(SPEC, Request(date(2999, 1, 1)), None).through < date(2999, 1, 1)


@pytest.mark.parametrize(
    ("rows", "night", "settling"),
    [
        (BUSY, 16, 7),
        (BUSY, 60, 10),
        (BUSY | {day(i): 100 for i in range(14, 20)}, 19, 7),
        ({day(i): 100 for i in range(1, 21) if i not in (9, 17)}, 20, 5),
        ({day(i): 100 for i in range(1, 13) if i not in (2, 9)}, 12, -2),
        ({day(i): 100 for i in range(1, 13) if i != 7}, 12, 3),
        ({day(i): 100 for i in range(1, 17) if day(i).weekday() < 5}, 16, 13),
        ({day(0): 1, day(6): 2, day(10): 1}, 16, 9),
    ],
    ids=[
        "stalled",
        "stopped long ago",
        "a hole",
        "two holes",
        "two Tuesdays",
        "a first Sunday",
        "rests at weekends",
        "quiet",
    ],
)
def test_days_do_not_settle_while_a_table_may_still_get_their_rows(rows, night, settling):
    assert next_watermarks(SPEC, day(night), rows, None).settling == day(settling)


@pytest.mark.parametrize(
    ("fact", "night", "settling"),
    [(BUSY, 16, 7), (BUSY, 30, 9), (BUSY, 40, 37), ({day(3): 1}, 16, 13), ({}, 16, -2)],
    ids=["stalled", "its last day may be partial", "stopped long ago", "rare", "yet to start"],
)
def test_a_table_that_goes_on_waits_for_one_of_its_facts(fact, night, settling):
    table = {day(i): 900 for i in range(night + 1)}
    assert next_watermarks(SPEC, day(night), table, None, day(0), [fact]).settling == day(settling)


def test_the_days_before_a_facts_first_rows_wait_for_theirs():
    rows = {day(i): 100 for i in range(5, 13)}
    assert next_watermarks(SPEC, day(12), rows, None, since=day(0)).settling < day(0)
    assert next_watermarks(SPEC, day(12), rows, None, since=day(5)).settling == day(9)
