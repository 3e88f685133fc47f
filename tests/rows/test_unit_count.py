from unittest.mock import Mock

import pytest

from unify_spark.rows.unit_count import UnitCount


@pytest.mark.parametrize(
    ("limit", "holds", "is_counted"),
    [(99, False, False), (109, False, True), (110, True, True), (150, True, False)],
)
def test_units_are_counted_only_where_the_rows_leave_it_open(limit, holds, is_counted):
    estimate = Mock(return_value=10)
    assert UnitCount(50, estimate, stored=100).is_at_most(limit) == holds
    assert estimate.called == is_counted


def test_many_rows_of_few_units_are_not_taken_for_units():
    assert UnitCount(10**9, lambda: 10, stored=100).roughly == 110
