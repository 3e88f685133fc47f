"""Numbers within JSON's objects and arrays are numbers."""

import json

import pytest

import unify_spark
from tests.support.specs import ab_spec


def run(tmp_path, carts, condition, encoding="utf-8", outcome="1"):
    lines = [json.dumps({"arm": arm, "cart": cart}) for cart in carts for arm in "ab"]
    (tmp_path / "t.jsonl").write_text("\n".join(lines), encoding=encoding)
    source = {"path": str(tmp_path / "t.jsonl"), "filter": condition}
    return unify_spark.run(ab_spec({"outcome": outcome}, source=source)).row("y")


def test_values_have_the_types_that_spark_gives_them(spark, tmp_path):
    same = {"id": 2**53 + 1, "version": "1.10", "paid": True, "lines": [{"n": 9}, {"n": 10}]}
    carts = [same | {"items": 7, "limit": 12}, same | {"items": 100, "limit": 20}]
    conditions = [
        "cart.items < cart.limit",
        "array_max(cart.lines.n) = 10",
        f"hash(cart.id) = hash({2**53 + 1}L)",
        "cart.version != '1.1' AND cart.paid",
    ]
    row = run(tmp_path, carts * 2, " AND ".join(conditions), "utf-16", "cart.items")
    assert (row.n_control, row.value_control) == (2, 7)


def test_a_fraction_may_follow_the_sample(spark, tmp_path, monkeypatch):
    monkeypatch.setattr("unify_spark.files.samples.SAMPLE_BYTES", 100)
    carts = [{"items": 7, "limit": 12}] * 3 + [{"items": 9.5, "limit": 12}]
    assert run(tmp_path, carts, "cart.items < cart.limit").n_control == 4


def test_quoted_and_missing_numbers_among_others(spark, tmp_path, monkeypatch):
    carts = [{"items": items, "limits": [12, "20"]} for items in (7, "9", "N/A", 100)] + [None]
    assert run(tmp_path, carts, "cart.items < cart.limits[0]").n_control == 2
    monkeypatch.setattr("unify_spark.files.samples.SAMPLE_BYTES", 200)
    with pytest.raises(unify_spark.DataError, match="'cart.items': 2 rows with text .*many"):
        run(tmp_path, [*carts, {"items": "many"}], "cart.items < cart.limits[0]")
