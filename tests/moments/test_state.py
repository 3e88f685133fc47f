import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from unify_spark.moments.experiment import VectorMoments
from unify_spark.moments.state import Moments

sizes = st.lists(st.integers(0, 40), min_size=3, max_size=3)
seeds = st.integers(0, 2**32)


def state(rows):
    return Moments.from_rows({"y": rows[:, 0], "x": rows[:, 1]})


def assert_close(found, expected, atol=1e-9):
    np.testing.assert_array_equal(found.n, expected.n)
    np.testing.assert_allclose(found.mean, expected.mean, rtol=1e-12, atol=atol)
    np.testing.assert_allclose(found.comoment, expected.comoment, rtol=1e-9, atol=atol)


@given(sizes, seeds)
def test_merging_in_any_order_gives_the_state_of_all_rows(sizes, seed):
    parts = [np.random.default_rng([seed, i]).normal(5 * i, 2, (n, 2)) for i, n in enumerate(sizes)]
    a, b, c = map(state, parts)
    for merged in (
        a.merge(b).merge(c),
        c.merge(b.merge(a)),
        a.merge(state(parts[0][:0])).merge(c).merge(b),
    ):
        assert_close(merged, state(np.vstack(parts)))


def test_a_constant_stays_exactly_constant_through_merges():
    parts = [
        Moments(("y",), np.array([n]), np.array([[0.1]]), np.zeros((1, 1, 1)))
        for n in (3.0, 7.0, 11.0)
    ]
    merged = Moments.stack(parts).merge_into(np.zeros(3, int), 1)
    assert (merged.mean.item(), merged.comoment.item()) == (0.1, 0)


@given(seeds)
def test_a_transformed_state_is_the_state_of_transformed_rows(seed):
    rows = np.random.default_rng(seed).normal(size=(20, 2))
    mapped = state(rows).transform({"y": {"y": 2, "x": -1, None: 3}, "x": {None: 1}})
    assert_close(mapped, state(np.column_stack([2 * rows[:, 0] - rows[:, 1] + 3, np.ones(20)])))


def test_vectors_with_different_origins_and_levels_merge_as_their_rows_do():
    w, y = np.random.default_rng(0).normal(1, 0.3, (2, 60))
    first = VectorMoments(
        Moments.from_rows({"w": w[:40], "w*y": w[:40] * (y[:40] - 5)}), origins={"y": 5}
    )
    second = VectorMoments(
        Moments.from_rows({"w": w[40:], "w*y": w[40:] * y[40:], "x0=nl": np.ones(20)})
    )
    merged = VectorMoments.merge_into([first, second], np.zeros(2, int), 1)
    assert merged.origins == {"y": pytest.approx(5)}
    assert_close(
        merged.moments,
        Moments.from_rows({"w": w, "w*y": w * (y - 5), "x0=nl": np.arange(60) >= 40}),
    )
