"""What Spark itself recorded of the queries that it ran."""

import re
from contextlib import contextmanager


@contextmanager
def recorded_plans(spark):
    """Collects the physical plan of each query that runs within the block."""
    store = spark._jsparkSession.sharedState().statusStore()

    def executions():
        spark.sparkContext._jsc.sc().listenerBus().waitUntilEmpty()
        listed = store.executionsList(max(0, store.executionsCount() - 200), 200)
        return [listed.apply(i) for i in range(listed.size())]

    last = max((each.executionId() for each in executions()), default=-1)
    spark.conf.set("spark.sql.ui.explainMode", "formatted")
    is_adaptive = spark.conf.get("spark.sql.adaptive.enabled")
    spark.conf.set("spark.sql.adaptive.enabled", "false")
    spark.conf.set("spark.sql.debug.maxToStringFields", "1000")
    plans = []
    try:
        yield plans
    finally:
        spark.conf.set("spark.sql.ui.explainMode", "simple")
        spark.conf.set("spark.sql.adaptive.enabled", is_adaptive)
        spark.conf.unset("spark.sql.debug.maxToStringFields")
    plans += [each.physicalPlanDescription() for each in executions() if each.executionId() > last]


def columns_read(plan, location=""):
    """For each file scan in a plan, the columns that it reads."""
    scans = re.findall(r"Location: ([^\n]*)\n(?:[^\n]+\n)*?ReadSchema: struct<([^\n]*)>", plan)
    return [re.findall(r"(\w+):", schema) for where, schema in scans if location in where]
