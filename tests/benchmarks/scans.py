"""Tables with one row per unit or decision."""

import resource

import numpy as np
from pyspark.sql import SparkSession

import unify_spark
from tests.benchmarks import contenders, data
from tests.benchmarks.contenders import assert_agree, columns, estimates, ours
from tests.benchmarks.timing import bare_read, millions, print_row, race, report, timed
from unify_spark.engine.session import sail_session
from unify_spark.moments.experiment import VectorKey


def scan(spark, scale):
    rows = round(10e6 * scale)
    path = data.users(rows, 50)
    delta = data.as_delta(spark, path)
    seconds, results = race(
        {
            "bare Parquet": bare_read(lambda: spark.read.parquet(path).select(columns(50))),
            "Parquet": ours(path, 50),
            "segments": ours(path, 50, segments=["s0", "s1", "s2"]),
            "bare Delta": bare_read(
                lambda: spark.read.format("delta").load(delta).select(columns(50))
            ),
            "Delta": ours(delta, 50),
        }
    )
    assert_agree(results)
    for name in ("Parquet", "Delta"):
        report(
            f"{millions(rows)} rows, 50 metrics, {name}",
            seconds[name],
            "a bare read",
            seconds[f"bare {name}"],
        )
    report(
        "the same with 3 segments of 10 values",
        seconds["segments"],
        "no segments",
        seconds["Parquet"],
    )


def peers(spark, scale):
    import ibis

    rows = round(10e6 * scale)
    path = data.users(rows, 50)
    for metrics in (5, 50):
        theirs = {
            "tea-tasting on Spark": contenders.tea_tasting(
                ibis.pyspark.connect(spark), path, metrics
            ),
            "one `agg`": contenders.one_agg(spark, path, metrics),
        }
        seconds, results = race({"ours": ours(path, metrics)} | (theirs if metrics == 5 else {}))
        if metrics == 50:  # Minutes each, so once is enough.
            slow = race(theirs, rounds=1, warm_up=False)
            seconds, results = seconds | slow[0], results | slow[1]
        assert_agree(results)
        for name in theirs:
            report(
                f"{millions(rows)} rows, {metrics} metrics",
                seconds["ours"],
                name,
                seconds[name],
            )


def foreign(scale):
    """The headline in a session that has none of our settings, as on Databricks."""
    quiet = {"spark.driver.memory": "2g", "spark.ui.showConsoleProgress": "false"}
    spark = SparkSession.builder.config(map=quiet).getOrCreate()
    spark.sparkContext.setLogLevel("OFF")
    rows = round(10e6 * scale)
    path = data.users(rows, 50)
    bare = bare_read(lambda: spark.read.parquet(path).select(columns(50)))
    seconds, _ = race({"bare": bare, "ours": ours(path, 50)})
    work = f"{millions(rows)} rows, 50 metrics, in a session with Spark's defaults"
    report(work, seconds["ours"], "a bare read", seconds["bare"])


def shapes(spark, scale):
    """Sources that must not be evaluated once for each branch."""
    rows = round(1e6 * scale)
    path = data.users(rows, 50)
    table = spark.read.parquet(path)
    csv = data.cached(
        f"csv-{rows}",
        lambda f: table.select(columns(50)).write.csv(str(f), "overwrite", header=True),
    )
    types = ", ".join(f"{name} {'STRING' if name == 'arm' else 'DOUBLE'}" for name in columns(50))

    def joined():
        return (
            table.drop("arm")
            .join(table.select("id", "arm").hint("shuffle_hash"), "id")
            .select(columns(50))
        )

    seconds, results = race(
        {
            "bare CSV": bare_read(lambda: spark.read.csv(csv, types, header=True)),
            "CSV": ours(csv, 50),
            "bare join": bare_read(joined),
            "join": lambda: estimates(unify_spark.analyze(joined(), contenders.spec(50))),
        }
    )
    assert_agree(results)
    for name in ("CSV", "join"):
        report(
            f"{millions(rows)} rows, 50 metrics, {name}",
            seconds[name],
            f"the bare {name}",
            seconds[f"bare {name}"],
        )


def log(spark, scale):
    rows = round(10e6 * scale)
    path = data.decisions(rows, 5)
    model = {"prediction": "q", "policy_predictions": {f"p{i}": f"v{i}" for i in range(6)}}
    spec = {
        "name": "bench",
        "source": {"path": path},
        "propensity": "p0",
        "policies": {f"p{i}": f"p{i}" for i in range(6)},
        "control": "p0",
        "estimators": ["ips", "snips", "beta_ips", "dr", "beta_dr"],
        "metrics": [{"name": "click", "outcome": "click", **model}],
    }
    seconds, results = race(
        {"bare": bare_read(lambda: spark.read.parquet(path)), "ours": lambda: unify_spark.run(spec)}
    )
    plain = (
        spark.read.parquet(path).selectExpr("avg((p1 / p0 - 1) * (click - q) + v1 - v0)").first()
    )
    assert_agree(
        {"plain": plain[0], "ours": results["ours"].row("click", "dr", treatment="p1").estimate}
    )
    report(
        f"{millions(rows)} decisions, 5 policies, 5 estimators",
        seconds["ours"],
        "a bare read",
        seconds["bare"],
    )


def combining(scale):
    """200 metrics, 250 segment values and 2 estimators."""
    from tests.support import in_memory

    rng, values = np.random.default_rng(0), round(250 * scale)
    arms = {
        arm: {
            VectorKey(f"m{i}"): in_memory.plain_vector(y, x=[x])
            for i in range(200)
            for y, x in [rng.normal(size=(2, values, 60))]
        }
        for arm in "ab"
    }
    moments, spec = in_memory.experiment(arms), contenders.spec(200, segments=["rep"])
    seconds, card = timed(lambda: unify_spark.combine(moments, spec))
    print_row(f"combining {len(card.rows):,} comparisons", seconds)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print_row("its process's peak memory", f"{peak:,.0f} MB")


def sail(scale):
    import ibis

    rows = round(10e6 * scale)
    path = data.users(rows, 50)
    sail_session()
    peer = "tea-tasting on DuckDB"
    seconds, results = race(
        {"ours": ours(path, 50), peer: contenders.tea_tasting(ibis.duckdb.connect(), path, 50)}
    )
    assert_agree(results)
    report(f"{millions(rows)} rows, 50 metrics, on Sail", seconds["ours"], peer, seconds[peer])
