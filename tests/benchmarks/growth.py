"""Time and the driver's memory at 1, 2 and 10 times the usual size."""

import re
import shutil
import statistics
import tempfile
from functools import cache
from pathlib import Path

import unify_spark
from tests.benchmarks import contenders, data, platform_nights
from tests.benchmarks.timing import ROUNDS, median, millions, print_row, report, timed

TIMES = (1, 2, 10)


def _measured(spark, work):
    """Seconds, Python's peak, and the heap that stays alive in the JVM, in MB. Needs Linux."""
    Path("/proc/self/clear_refs").write_text("5")  # Starts the peak afresh.
    seconds, _ = timed(work)
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024
    spark._jvm.System.gc()
    heap = spark._jvm.Runtime.getRuntime()
    return seconds, peak + (heap.totalMemory() - heap.freeMemory()) / 2**20


def _grown(spark, described, work_at, rounds=1):
    """`work_at(times)` prepares the work, and gives the call that is measured."""
    work_at(1)()
    found = [[_measured(spark, work_at(times)) for times in TIMES] for _ in range(rounds)]
    (seconds, memory), *larger = [
        (median([took for took, _ in own]), statistics.median(size for _, size in own))
        for own in zip(*found, strict=True)
    ]
    for times, (own_seconds, own_memory) in zip(TIMES[1:], larger, strict=True):
        work, usual = described(times), described(1)
        report(work, own_seconds, usual, seconds)
        ratio = f"{own_memory / memory:.2f}"
        print_row(f"{work}, memory", f"{own_memory:,.0f} MB", usual, f"{memory:,.0f} MB", ratio)


def _warmed(path, metrics, **keys):
    """Each size has generated code of its own, which the JVM must have compiled."""
    work = contenders.ours(path, metrics, **keys)
    work()
    return work


def rows(spark, scale):
    usual = round(10e6 * scale)
    _grown(
        spark,
        lambda times: f"{millions(usual * times)} rows",
        lambda times: _warmed(data.repeated(data.users(usual, 5), times), 5),
    )


def metrics(spark, scale):
    path = data.users(round(1e6 * scale), 200)
    _grown(
        spark,
        lambda times: f"{20 * times} metrics",
        lambda times: _warmed(path, 20 * times),
    )


def segments(spark, scale):
    path = data.users(round(1e6 * scale), 50)
    _grown(
        spark,
        lambda times: f"{100 * times:,} segment values",
        lambda times: _warmed(path, 10, segments=[f"pmod(id, {100 * times})"]),
    )


def experiments(spark, scale):
    """They are tiny, so that the time is what each experiment adds."""
    folder = platform_nights.sized(0.002, 50)
    with tempfile.TemporaryDirectory() as stores:

        @cache
        def after_night_29(times):
            specs = [platform_nights.spec(folder, number) for number in range(5 * times)]
            unify_spark.nightly(specs, as_of=platform_nights.day(29), output=f"{stores}/{times}")
            return specs, f"{stores}/{times}"

        def night_30(times):
            specs, first = after_night_29(times)
            where = shutil.copytree(first, tempfile.mkdtemp(dir=stores), dirs_exist_ok=True)
            return lambda: unify_spark.nightly(specs, as_of=platform_nights.day(30), output=where)

        _grown(spark, lambda times: f"a night of {5 * times} experiments", night_30, ROUNDS)
