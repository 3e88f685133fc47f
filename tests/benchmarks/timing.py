"""Measures processor time, runs contenders in turn, and prints the lines of docs/performance.md."""

import os
import statistics
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

ROUNDS = int(os.environ.get("ROUNDS", "3"))
HEADER = "| work | unify-spark | against | which takes | ratio |\n|---|--:|---|--:|--:|"


class Seconds(NamedTuple):
    processor: float
    elapsed: float

    def __str__(self):
        return f"{self.processor:,.1f} s ({self.elapsed:,.1f} s)"


def processor_seconds():
    """Used so far by this process and all that it started, such as the JVM. Needs Linux."""
    parents, ticks = {}, {}
    for file in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):  # The process has just ended.
            fields, process = file.read_text().rpartition(")")[2].split(), int(file.parent.name)
            # Its own user and system time, and those of the children that it has waited for.
            parents[process], ticks[process] = int(fields[1]), sum(map(int, fields[11:15]))

    def total(process):
        return ticks[process] + sum(total(each) for each in parents if parents[each] == process)

    return total(os.getpid()) / os.sysconf("SC_CLK_TCK")


def timed(work):
    used, start = processor_seconds(), time.perf_counter()
    result = work()
    return Seconds(processor_seconds() - used, time.perf_counter() - start), result


def median(times):
    return Seconds(*map(statistics.median, zip(*times, strict=True)))


def race(contenders, rounds=ROUNDS, warm_up=True, measure=timed):
    """Each one's median seconds, and its result. They take turns, so that noise hits all alike."""
    seconds, results = {name: [] for name in contenders}, {}
    for _ in range(rounds + warm_up):
        for name, work in contenders.items():
            took, results[name] = measure(work)
            seconds[name].append(took)
            print(f"  {name}: {took}", file=sys.stderr, flush=True)
    return {name: median(times[warm_up:]) for name, times in seconds.items()}, results


def report(work, ours, against, theirs):
    print_row(work, ours, against, theirs, f"{ours.processor / theirs.processor:.2f}")


def print_row(work, ours, against="", theirs="", ratio=""):
    print(f"| {work} | {ours} | {against} | {theirs} | {ratio} |", flush=True)


def bare_read(frame):
    return lambda: frame().write.format("noop").mode("overwrite").save()


def millions(count):
    return f"{count / 1e6:g}M"
