from dataclasses import replace

import numpy as np
import pytest

from tests.support import in_memory
from tests.support.shop import day
from tests.support.specs import ab_spec
from unify_spark import combine
from unify_spark.checks.loads import awaits_facts

METRICS = [{"name": "y", "fact": "orders", "outcome": 1}]
SPEC = ab_spec(
    metrics=METRICS, unit="user", source={"time": "at"}, facts={"orders": {"time": "at"}}
)


def by_day(counts):
    return {day(i): count for i, count in enumerate(counts) if count}


def alarms(exposures, orders, night):
    rng = np.random.default_rng(0)
    moments = in_memory.two_arms(np.arange(400) % 2 == 0, rng.normal(size=400))
    loads = {"source": by_day(exposures[: night + 1]), "orders by at": by_day(orders[: night + 1])}
    card = combine(replace(moments, as_of=day(night), loads=loads), SPEC)
    found = {c.subject: c.status for c in card.checks if c.check == "stalled_load"}
    assert (card.row("y").verdict == "withheld") == ("fail" in found.values())
    return found


@pytest.mark.parametrize(
    ("exposures", "orders", "expected"),
    [
        ([50] * 10, [40] * 10, {}),
        ([50] * 10, [40] * 9, {"orders by at": "fail"}),
        ([50] * 6, [40] * 10, {"source": "warn"}),
        ([50] * 6, [40] * 6, {"source": "warn", "orders by at": "warn"}),
        ([50] * 10, [40] * 4 + [0, 0] + [40] * 4, {"orders by at": "warn"}),
        ([50] * 10, [40, 40, 0, 40, 0] + [40] * 5, {"orders by at": "warn"}),
        ([50] * 10, [40, 40, 40, 0] + [40] * 5, {"orders by at": "fail"}),
        ([50] * 10, [0] * 5 + [40] * 5, {"orders by at": "warn"}),
        ([1, 0, 0, 0, 0] + [50] * 5, [0] * 5 + [40] * 5, {}),
    ],
    ids=[
        "healthy",
        "a fact stalls",
        "enrolment closes",
        "all stop",
        "a hole",
        "two holes",
        "a stall after a hole",
        "late",
        "a rehearsal",
    ],
)
def test_a_stall_is_told_from_an_end(exposures, orders, expected):
    assert alarms(exposures, orders, 9) == expected


@pytest.mark.parametrize("first_day", [0, 1, 4])
def test_tables_that_are_quiet_by_nature_raise_no_alarm(first_day):
    refunds = np.random.default_rng(first_day).poisson(0.6, 30).tolist()
    weekdays = [500 * (i >= first_day and day(i).weekday() < 5) for i in range(30)]
    six_days = [500 * (i >= first_day and day(i).weekday() < 6) for i in range(30)]
    exposures = [50 * (i >= first_day) for i in range(30)]
    for night in range(first_day + 1, 30):
        assert alarms([50] * 30, refunds, night) == alarms(exposures, six_days, night) == {}
        assert alarms(exposures, weekdays, night) == alarms(weekdays, weekdays, night) == {}


def test_a_burst_does_not_make_the_quiet_days_after_it_a_stall():
    assert alarms([50] * 6, [0, 1, 40, 1, 0, 0], 5) == {}


def test_a_busy_table_that_is_often_empty_raises_no_alarm_once_that_is_known():
    sends = [900 * (i % 3 > 0) for i in range(30)]
    assert [alarms([50] * 30, sends, night) for night in range(16, 30)] == [{}] * 14


def test_a_stall_shows_in_a_table_that_rests_on_a_working_day():
    rests = [200 * (day(i).weekday() not in (4, 5)) for i in range(16)]
    assert alarms([50] * 17, rests, 16) == {"orders by at": "fail"}


def test_a_working_day_of_rest_raises_no_alarm_once_it_has_come_twice():
    rests = [200 * (day(i).weekday() not in (4, 5)) for i in range(40)]
    assert [alarms([50] * 40, rests, night) for night in range(14, 40)] == [{}] * 26


@pytest.mark.parametrize(
    ("orders", "waits"),
    [([40] * 20, False), ([40] * 17, True), ([40] * 9 + [0] * 3 + [40] * 8, True), ([], True)],
    ids=["whole", "stalled after enrolment closed", "a hole", "empty"],
)
def test_a_result_is_not_final_while_a_fact_lacks_days(orders, waits):
    moments = in_memory.two_arms(np.arange(4) % 2 == 0, np.arange(4.0))
    loads = {"source": by_day([50] * 10), "orders by at": by_day(orders)}
    assert awaits_facts(replace(moments, loads=loads), day(19)) == waits
