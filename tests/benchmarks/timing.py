"""Runs contenders in turn, and prints the lines of docs/performance.md."""

import os
import statistics
import sys
import time

ROUNDS = int(os.environ.get("ROUNDS", "3"))


def timed(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def race(contenders, rounds=ROUNDS, warm_up=True):
    """Each one's median seconds, and its result. They take turns, so that noise hits all alike."""
    seconds, results = {name: [] for name in contenders}, {}
    for _ in range(rounds + warm_up):
        for name, work in contenders.items():
            took, results[name] = timed(work)
            seconds[name].append(took)
    for name, times in seconds.items():
        print(
            f"  {name}: {', '.join(f'{took:.1f}' for took in times)}", file=sys.stderr, flush=True
        )
    return {name: statistics.median(times[warm_up:]) for name, times in seconds.items()}, results


def report(work, ours, against, theirs, at_most=None, unit="s"):
    ratio = ours / theirs
    target = (
        "" if at_most is None else f"{at_most:.3g}, {'met' if ratio <= at_most else '**missed**'}"
    )
    print(
        f"| {work} | {ours:,.1f} {unit} | {against} | {theirs:,.1f} {unit} "
        f"| {ratio:.2f} | {target} |",
        flush=True,
    )


def bare_read(frame):
    return lambda: frame().write.format("noop").mode("overwrite").save()


def millions(count):
    return f"{count / 1e6:g}M"
