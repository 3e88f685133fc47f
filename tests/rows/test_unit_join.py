"""The totals are the same whichever way Spark joins events to units."""

import pandas as pd
import pytest

import unify_spark
from tests.support import shop


@pytest.mark.parametrize("buyer", [str, int])
def test_many_units_are_joined_in_a_shuffle(spark, spark_setting, tmp_path, buyer):
    spark_setting("spark.sql.autoBroadcastJoinThreshold", "-1")
    exposures, orders = shop.raw_tables()
    shop.arrive(tmp_path, (exposures, orders.astype({"buyer": buyer})), night=99)
    card = unify_spark.run(shop.shop_spec(tmp_path, segments=[]), as_of=shop.day(8))
    units = shop.unit_table(exposures, orders, end=pd.Timestamp(shop.day(9), tz="UTC"))
    for metric in ("revenue", "early"):
        row, means = card.row(metric, "dim"), units.groupby("arm")[metric].mean()
        assert [row.value_control, row.value_treatment] == pytest.approx(list(means.astype(float)))
