from dataclasses import replace

import numpy as np
import pytest

from tests.support import in_memory
from tests.support.shop import day
from tests.support.specs import ab_spec
from unify_spark import combine

METRICS = [{"name": "y", "fact": "orders", "outcome": 1}]
SPEC = ab_spec(
    metrics=METRICS, unit="user", source={"time": "at"}, facts={"orders": {"time": "at"}}
)


def alarms(exposures, orders, night):
    rng = np.random.default_rng(0)
    moments = in_memory.two_arms(np.arange(400) % 2 == 0, rng.normal(size=400))
    loads = {
        name: {day(i): count for i, count in enumerate(counts[: night + 1]) if count}
        for name, counts in (("source", exposures), ("orders by at", orders))
    }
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
    ],
    ids=["healthy", "a fact stalls", "enrolment closes", "all stop", "a hole"],
)
def test_a_stall_is_told_from_an_end(exposures, orders, expected):
    assert alarms(exposures, orders, 9) == expected


@pytest.mark.parametrize("first_day", [0, 1, 4])
def test_tables_that_are_quiet_by_nature_raise_no_alarm(first_day):
    refunds = np.random.default_rng(first_day).poisson(0.6, 30).tolist()
    weekdays = [500 * (i >= first_day and day(i).weekday() < 5) for i in range(30)]
    for night in range(first_day + 1, 30):
        assert alarms([50] * 30, refunds, night) == {}
        assert alarms([50] * 30, weekdays, night) == alarms(weekdays, weekdays, night) == {}
