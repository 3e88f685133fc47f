import pytest

from unify_spark.rows.columns import step


def test_a_step_is_held_to_the_columns_that_it_declares(spark):
    @step(events=["unit"], gives=["entered"])
    def rename(events, name):
        return events.toDF(name)

    units = spark.range(1).toDF("unit")
    assert rename(units, "entered").columns == ["entered"]
    with pytest.raises(AssertionError, match=r"rename gives \['entered'\]"):
        rename(units, "other")
    with pytest.raises(AssertionError, match=r"rename takes \['unit'\]"):
        rename(spark.range(1), "entered")


def test_a_declared_column_must_have_a_meaning():
    with pytest.raises(AssertionError, match="mystery"):
        step(gives=["mystery"])
