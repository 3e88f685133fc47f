import pytest

from unify_spark.learned.sampling import first_by_draw


@pytest.mark.parametrize("units", [4000, 3])
def test_the_sample_is_the_smallest_draws(spark, units):
    rows = spark.range(0, 4000, 1, 8).selectExpr(f"xxhash64(id % {units}) AS draw", "id")
    assert first_by_draw(rows, 300) == sorted(rows.collect())[:300]


@pytest.mark.slow
def test_the_driver_gets_one_samples_worth_from_many_partitions(spark):
    rows = spark.range(0, 1_000_000, 1, 50).selectExpr("xxhash64(id) AS draw", "xxhash64(-id) AS x")
    context = spark.sparkContext._jsc.sc()

    def bytes_to_the_driver():
        context.listenerBus().waitUntilEmpty()
        store = context.statusStore()
        defaults = [getattr(store, f"stageList$default${i}")() for i in range(2, 6)]
        stages = store.stageList(None, *defaults)
        each = (stages.apply(i) for i in range(stages.size()))
        return {stage.stageId(): stage.resultSize() for stage in each}

    before = bytes_to_the_driver()
    assert len(first_by_draw(rows, 20_000)) == 20_000
    sent = sum(size for stage, size in bytes_to_the_driver().items() if stage not in before)
    assert sent < 2_000_000  # All the rows would be 16 MB.
