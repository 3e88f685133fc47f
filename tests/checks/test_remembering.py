import gc
import weakref

import numpy as np
import pytest

from unify_spark.checks.remembering import remembered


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
