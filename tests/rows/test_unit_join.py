"""Every way of joining events to units gives the same totals."""

import pandas as pd
import pytest

import unify_spark
from tests.support import shop
from unify_spark.rows import unit_join


@pytest.mark.parametrize("buyer", [str, int])
@pytest.mark.parametrize("few", [10**6, -1], ids=["filtered first", "never broadcast"])
def test_many_units_are_joined_in_a_shuffle(spark, tmp_path, monkeypatch, buyer, few):
    limits = {"CACHED_UNITS": -1, "FEW_WHOLE_UNITS": few, "FEW_TEXT_UNITS": few}
    for name, value in (limits | {"_EVENTS_A_TASK": 500, "_EVENTS_WORTH_A_UNIT": 0.01}).items():
        monkeypatch.setattr(unit_join, name, value)
    exposures, orders = shop.raw_tables()
    shop.arrive(tmp_path, (exposures, orders.astype({"buyer": buyer})), night=99)
    card = unify_spark.run(shop.shop_spec(tmp_path, segments=[]), as_of=shop.day(8))
    units = shop.unit_table(exposures, orders, end=pd.Timestamp(shop.day(9), tz="UTC"))
    for metric in ("revenue", "early"):
        row, means = card.row(metric, "dim"), units.groupby("arm")[metric].mean()
        assert [row.value_control, row.value_treatment] == pytest.approx(list(means.astype(float)))
