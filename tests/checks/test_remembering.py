import gc
import weakref

import numpy as np
import pytest

from tests.support.in_memory import two_arms
from tests.support.specs import ab_spec
from unify_spark import combine
from unify_spark.checks.remembering import remembered
from unify_spark.moments.experiment import VectorMoments


class Subject:
    pass


def test_a_figure_is_worked_out_once_and_goes_with_its_subject():
    figure, subject = remembered(lambda _, size: np.zeros(size)), Subject()
    assert figure(subject, 1) is figure(subject, 1)
    assert (len(figure(subject, 2)), figure(Subject(), 1) is figure(subject, 1)) == (2, False)
    with pytest.raises(ValueError, match="read-only"):
        figure(subject, 1)[0] = 1
    kept = weakref.ref(figure(subject, 1))
    del subject
    gc.collect()
    assert kept() is None


def test_scoring_keeps_no_moments_alive():
    def alive():
        gc.collect()
        return sum(type(each) is VectorMoments for each in gc.get_objects())

    before, rng = alive(), np.random.default_rng(0)
    card = combine(two_arms(rng.random(500) < 0.5, rng.exponential(size=500)), ab_spec())
    assert (card.row("y").status, alive()) == ("ok", before)
