import numpy as np
import pytest

from tests.support import in_memory
from tests.support.specs import ab_spec
from unify_spark import combine


def median_row(control, treatment, metric=None, **keys):
    """Each arm is its counts of the values 2 and 3."""
    arms = {
        arm: in_memory.quantile_vector(np.repeat([2.0, 3.0], counts), 0.5)
        for arm, counts in (("a", control), ("b", treatment))
    }
    spec = ab_spec({"quantile": 0.5, **(metric or {})}, **keys)
    return combine(in_memory.experiment(arms), spec).row("y")


@pytest.mark.parametrize("n", [100, 1000, 50_000])
@pytest.mark.parametrize("way", [1, -1])
def test_two_units_that_tip_a_median_are_no_evidence(n, way):
    row = median_row((n + way, n - way), (n - way, n + way))
    assert (row.estimate, row.verdict) == (way, "inconclusive")
    assert row.p_value > 0.1
    assert row.ci_lower <= 0 <= row.ci_upper


@pytest.mark.parametrize(
    ("metric", "confidence"), [({}, 0.95), ({}, 0.8), ({"one_sided": True}, 0.95)]
)
def test_a_small_arm_that_just_crosses_a_tie_wins_at_no_level(metric, confidence):
    row = median_row((4680, 4320), (499, 501), metric, confidence=confidence)
    assert (row.estimate, row.verdict) == (1, "inconclusive")


@pytest.mark.parametrize(("way", "verdict"), [(1, "better"), (-1, "worse")])
def test_medians_that_sit_firm_on_different_values_differ(way, verdict):
    row = median_row((700, 300)[::way], (300, 700)[::way])
    assert (row.estimate, row.verdict, row.status) == (way, verdict, "ok")


def test_medians_that_sit_firm_on_one_value_have_no_p_value():
    row = median_row((700, 300), (800, 200))
    assert (row.estimate, row.p_value, row.verdict) == (0, None, "inconclusive")
