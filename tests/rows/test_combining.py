from unify_spark.rows.metrics.combining import combined


def test_a_mean_of_totals_with_a_count_of_zero_is_missing_and_no_error(spark, spark_setting):
    spark_setting("spark.sql.ansi.enabled", "true")
    mean = combined("mean", "y", lambda total, value: f"`{total.name}`")
    totals = spark.sql("SELECT * FROM VALUES (6D, 3D), (5D, 0D) AS totals(`sum`, `count`)")
    assert [row[0] for row in totals.selectExpr(mean).collect()] == [2, None]
