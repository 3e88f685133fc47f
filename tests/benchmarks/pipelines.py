"""Roll-ups, shared fact tables and nightly runs."""

import tempfile
from datetime import timedelta

from pyspark.sql import functions as F

import unify_spark
from tests.benchmarks import data
from tests.benchmarks.contenders import assert_agree, estimates
from tests.benchmarks.timing import bare_read, millions, race, report, timed


def _spec(source, metrics, name="bench", fact=None, **keys):
    listed = [{"name": f"m{i}", "outcome": f"y{i}", "fact": fact} for i in range(metrics)]
    return {"name": name, "source": source, "arm": "arm", "control": "a", "metrics": listed, **keys}


def _night(number):
    return data.FIRST_DAY + timedelta(number - 1)


def rollup(spark, scale):
    _rollup(spark, scale, 0)


def skewed(spark, scale):
    _rollup(spark, scale, 0.1)


def _rollup(spark, scale, share_of_one):
    rows, units = round(20e6 * scale), round(2e6 * scale)
    path = data.events(rows, units, 20, share_of_one)
    spec = _spec({"path": path}, 20, unit="user")

    def totals():
        return (
            spark.read.parquet(path)
            .groupBy("user", "arm")
            .agg(*[F.sum(f"y{i}").alias(f"y{i}") for i in range(20)])
        )

    seconds, results = race(
        {"bare": bare_read(totals), "ours": lambda: estimates(unify_spark.run(spec))[0]}
    )
    means = dict(totals().groupBy("arm").avg("y0").collect())
    assert_agree(results | {"plain": means["b"] - means["a"]})
    report(
        f"{millions(rows)} events to {millions(units)} units, 20 metrics"
        + (f", {share_of_one:.0%} of them one unit's" if share_of_one else ""),
        seconds["ours"],
        "the bare roll-up",
        seconds["bare"],
    )


def shared(spark, scale):
    rows, units = round(50e6 * scale), round(5e6 * scale)
    facts = {"events": {"path": data.events(rows, units, 20), "time": "at"}}
    path = data.exposures(20, units // 50, units)
    specs = [
        _spec(
            {"path": path, "time": "at", "filter": f"experiment = 'e{i}'"},
            5,
            f"e{i}",
            unit="user",
            facts=facts,
            fact="events",
        )
        for i in range(20)
    ]
    with tempfile.TemporaryDirectory() as where:
        unify_spark.nightly(specs[0], as_of=_night(14), output=where)
        seconds, results = race(
            {
                "together": lambda: estimates(
                    unify_spark.nightly(specs, as_of=_night(14), output=where, rebuild=True)
                ),
                "apart": lambda: [
                    e for spec in specs for e in estimates(unify_spark.run(spec, as_of=_night(14)))
                ],
            },
            rounds=1,
            warm_up=False,
        )
    assert_agree(results)
    report(
        f"20 experiments on {millions(rows)} events, stored",
        seconds["together"],
        "20 runs, not stored",
        seconds["apart"],
    )


def _nights(title, spec):
    """Nights 4 and 29 catch up, so that nights 5 and 30 are ordinary ones."""
    seconds = {}
    with tempfile.TemporaryDirectory() as where:
        for night in (3, 4, 5, 29, 30):
            seconds[night], card = timed(
                lambda night=night: unify_spark.nightly(spec, as_of=_night(night), output=where)
            )
        full, scratch = timed(lambda: unify_spark.run(spec, as_of=_night(30), output=where))
    assert_agree({"nightly": estimates(card), "scratch": estimates(scratch)})
    report(f"night 30, {title}", seconds[30], "night 5", seconds[5])
    report(f"night 30, {title}", seconds[30], "`run --output`", full)


def nights(spark, scale):
    rows = round(50e6 * scale)
    source = {"path": data.daily_log(rows, 30, 1_000_000), "time": "day"}
    _nights(f"{millions(rows)} independent rows a day", _spec(source, 5))


def returning(spark, scale):
    rows, units = round(10e6 * scale), round(200_000 * scale)
    source = {"path": data.daily_log(rows, 30, units), "time": "day"}
    _nights(
        f"{millions(rows)} rows a day from {millions(units)} units",
        _spec(source, 5, unit="user"),
    )
