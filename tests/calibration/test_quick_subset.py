from functools import partial

import pytest

from tests.calibration import scenarios
from tests.calibration.coverage import coverage, error_over_looks


@pytest.mark.parametrize(
    "scenario",
    [
        partial(scenarios.ab_test, scenarios.ratio, 3000, 0.1),
        partial(scenarios.overlap, 2000, 0.5, 1),
    ],
    ids=["ratio with a mean denominator of 12", "overlap"],
)
def test_intervals_cover_95_percent(scenario):
    for shares in coverage(scenario, 2000).values():
        assert 0.935 <= shares["covered"] <= 0.965


@pytest.mark.parametrize(
    "name", ["clustered, 100 units, 10/90", "log with heavy weights, 2,000 decisions"]
)
def test_thin_data_is_warned_of(name):
    assert min(shares["warned"] for shares in coverage(scenarios.THIN[name], 200).values()) >= 0.9


def test_only_sequential_intervals_survive_thirty_looks():
    assert max(error_over_looks(scenarios.binary, 0.5, 300).values()) <= 0.05
    assert error_over_looks(scenarios.binary, 0.5, 100, sequential=False)["dim"] > 0.15
