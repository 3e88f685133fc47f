"""A whole platform's nights, and a mix of metrics, beside what would be written by hand."""

import tempfile
from datetime import timedelta

import unify_spark
from tests.benchmarks import by_hand, data
from tests.benchmarks.contenders import assert_agree
from tests.benchmarks.timing import race, report, timed

USERS, EVENTS_PER_DAY = 400_000, 600_000
BOUGHT = "action = 'buy'"
METRICS = {
    "spend": {"outcome": "price"},
    "hits": {"outcome": 1},
    "dwell": {"outcome": "dwell"},
    "taps": {"outcome": "action = 'tap'"},
    "queries": {"outcome": "action = 'query'"},
    "buys": {"outcome": BOUGHT},
    "asked": {"outcome": "action = 'query'", "aggregate": "max"},
    "bought_quickly": {"outcome": BOUGHT, "aggregate": "max", "window_days": 7},
    "basket": {"outcome": "price", "denominator": BOUGHT},
    "dwell_per_hit": {"outcome": "dwell", "denominator": 1},
}


def day(number):
    return data.FIRST_DAY + timedelta(number - 1)


def spec(folder, number, metrics=None):
    events = {"path": f"{folder}/events", "time": "at", "partition": "day"}
    usual = [
        {"name": n, "fact": "all", "pre_period_days": 14, **keys} for n, keys in METRICS.items()
    ]
    return {
        "name": f"e{number}",
        "source": events | {"path": f"{folder}/exposures", "filter": f"experiment = 'e{number}'"},
        "arm": "arm",
        "control": "a",
        "allocation": {"a": 1, "b": 1},
        "unit": "user",
        "segments": [] if metrics else ["region"],
        "facts": {"all": events}
        | {name: events | {"filter": f"action = '{name}'"} for name in ("query", "tap", "buy")},
        "metrics": metrics or usual,
    }


def _nights(folder, experiments):
    """The seconds of a first night over 29 days and of night 30, and e0's gain in spend."""
    specs = [spec(folder, number) for number in range(experiments)]
    with tempfile.TemporaryDirectory() as where:
        first, _ = timed(lambda: unify_spark.nightly(specs, as_of=day(29), output=where))
        last, card = timed(lambda: unify_spark.nightly(specs, as_of=day(30), output=where))
    return first, last, card.rows[0].estimate


def _nights_by_hand(spark, folder):
    with tempfile.TemporaryDirectory() as where:
        first, _ = timed(lambda: by_hand.night(spark, folder, where, day(1), day(29)))
        last, spend = timed(lambda: by_hand.night(spark, folder, where, day(27), day(30)))
        return first, last, by_hand.gain_in_spend(spark, where, spend)


def sized(scale, experiments=10, **more):
    return data.platform(round(USERS * scale), round(EVENTS_PER_DAY * scale), experiments, **more)


def platform(spark, scale):
    folder = sized(scale)
    ours, theirs = _nights(folder, 10), _nights_by_hand(spark, folder)
    assert_agree({"ours": ours[2], "by hand": theirs[2]})
    size = f"10 experiments, {USERS * scale:,.0f} users"
    report(f"a first night, {size}", ours[0], "by hand", theirs[0], 1.5)
    report(f"night 30, {size}", ours[1], "by hand", theirs[1], 1.5)


def tenfold(spark, scale):
    small, large = (_nights(sized(scale * times), 10) for times in (1, 10))
    report(f"night 30, {10 * USERS * scale:,.0f} users", large[1], "a tenth of them", small[1], 11)


def mix(spark, scale):
    folder = sized(scale, 1, bot_events=1_000_000)
    metrics = [
        {"fact": "all", "outcome": 1, "aggregate": "max", "delay_days": 7, "window_days": 7},
        {"fact": "all", "outcome": "item", "aggregate": "distinct"},
        {"fact": "all", "aggregate": "active_days"},
        {"fact": "buy", "outcome": "price", "aggregate": "first"},
        {"steps": ["query", "tap", "buy"]},
    ]
    mixed = spec(folder, 0, [{"name": f"m{i}", **keys} for i, keys in enumerate(metrics)])
    seconds, results = race(
        {
            "ours": lambda: [row.estimate for row in unify_spark.run(mixed).rows],
            "by hand": lambda: by_hand.mix(spark, folder),
        }
    )
    assert_agree(results)
    work = f"5 kinds of metric, {USERS * scale:,.0f} users and a bot with 1M events"
    report(work, seconds["ours"], "by hand", seconds["by hand"], 1.5)
