from dataclasses import replace

import numpy as np
import pytest

from tests.support import in_memory
from tests.support.shop import day
from tests.support.specs import ab_spec
from unify_spark import load_spec
from unify_spark.moments.experiment import SOURCE, Entry
from unify_spark.pipelines.nightly.history import late_start, lost_from_fold, lost_history
from unify_spark.rows.units.loads import Load
from unify_spark.store.manifest import Manifest
from unify_spark.tables.clock import Days


def daily(count, days):
    return Load({day(i): count for i in days})


@pytest.mark.parametrize(
    ("fact", "is_late"),
    [
        (daily(500, range(1, 20)), False),
        (daily(500, range(2, 20)), True),
        (daily(1, [5, 9, 10, 16]), False),
        (Load(), True),
    ],
    ids=["whole", "a day expired", "sparse", "all expired"],
)
def test_a_fact_that_starts_after_the_exposures_has_expired_unless_it_is_sparse(fact, is_late):
    assert bool(late_start({SOURCE: daily(50, range(1, 20)), "orders": fact})) == is_late


@pytest.mark.parametrize(("first", "is_lost"), [(1, False), (9, True)])
def test_another_time_zone_moves_a_sparse_facts_rows_and_loses_none(first, is_lost):
    loads = {"orders": daily(3, range(0, 20, 2))}
    manifest = Manifest("key", day(19), selection="in another zone", loads=loads)
    moved = {"orders": daily(3, range(first, 21, 2)), SOURCE: daily(50, range(20))}
    assert bool(lost_history(load_spec(ab_spec()), manifest, moved, Days(), None)) == is_lost


def test_days_that_were_merged_without_their_counts_are_checked_by_their_total():
    folded = in_memory.two_arms(np.arange(1000) % 2 == 0, np.arange(1000.0))
    whole, expired = ({SOURCE: daily(100, range(first, 15))} for first in (0, 3))
    assert lost_from_fold(folded, day(9), whole) is None
    assert "300 rows" in lost_from_fold(folded, day(9), expired)
    counted = replace(folded, entries={Entry(day(i), "a"): 100 for i in range(10)})
    assert lost_from_fold(counted, day(9), expired) is None
