import threading

import pytest

from unify_spark.engine.threads import meanwhile, side_by_side


def test_actions_run_at_once_in_the_callers_job_group(spark):
    meeting, groups, context = threading.Barrier(2), [], spark.sparkContext

    def action():
        meeting.wait(timeout=30)
        groups.append(context.getLocalProperty("spark.jobGroup.id"))

    context.setLocalProperty("spark.jobGroup.id", "night")
    try:
        side_by_side(spark, [action, action])
    finally:
        context.setLocalProperty("spark.jobGroup.id", None)
    assert groups == ["night", "night"]


def test_actions_have_the_callers_tags(spark):
    seen = []
    spark.addTag("night")
    try:
        side_by_side(spark, [lambda: seen.append(spark.getTags())])
    finally:
        spark.removeTag("night")
    assert seen == [{"night"}]


def test_a_preparation_runs_beside_the_block_and_cannot_fail_it(spark):
    meeting, met = threading.Barrier(2), []

    def preparation():
        met.append(meeting.wait(timeout=30))
        raise OSError("no such table")

    with meanwhile(spark, preparation):
        met.append(meeting.wait(timeout=30))
    assert sorted(met) == [0, 1]


def test_a_failure_is_raised_once_the_others_have_finished(spark):
    failed, finished = threading.Event(), []

    def failing():
        failed.set()
        raise OSError("no space")

    with pytest.raises(OSError, match="no space"):
        side_by_side(spark, [failing, lambda: finished.append(failed.wait(30))])
    assert finished == [True]
