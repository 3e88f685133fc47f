"""Whole processes, from the start of Python to its end, as a scheduler runs them."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.benchmarks import contenders, data
from tests.benchmarks.timing import Seconds, millions, race, report, timed

PUBLIC_DATA = Path(os.environ.get("UNIFY_SPARK_DATA", data.FOLDER.parents[1] / "shared" / "data"))
_ONLY_READS = """
from pyspark.sql import SparkSession
spark = SparkSession.builder.config("spark.driver.memory", "2g").getOrCreate()
spark.read.{}.write.format("noop").mode("overwrite").save()
"""
_RUNS = "from unify_spark.cli import main; main(['run', {!r}])"
# Nothing waits for a process's JVM, so its time can only be read from within.
_PRINTS_ITS_TIME = """
from tests.benchmarks.timing import processor_seconds
print(processor_seconds())
"""


def _in_a_process(code):
    command = [sys.executable, "-c", code + _PRINTS_ITS_TIME]
    local = os.environ | {"SPARK_LOCAL_IP": "127.0.0.1"}
    took, done = timed(lambda: subprocess.run(command, check=True, capture_output=True, env=local))
    return Seconds(float(done.stdout.split()[-1]), took.elapsed), None


def _against_a_read(work, spec, read):
    programs = {"bare": _ONLY_READS.format(read), "ours": _RUNS.format(str(spec))}
    seconds, _ = race(programs, warm_up=False, measure=_in_a_process)
    report(work, seconds["ours"], "a process that only reads", seconds["bare"])


def cold(scale):
    rows = round(8e6 * scale)
    path = data.users(rows, 50)
    with tempfile.TemporaryDirectory() as folder:
        spec = Path(folder, "spec.yaml")
        spec.write_text(json.dumps(contenders.spec(50, path)))
        read = f"parquet({path!r}).select({contenders.columns(50)})"
        _against_a_read(f"a cold process, {millions(rows)} rows, 50 metrics", spec, read)


def small(scale):
    spec, table = PUBLIC_DATA / "hillstrom.yaml", PUBLIC_DATA / "hillstrom.csv"
    if not table.exists():
        print("small needs Hillstrom's data; set UNIFY_SPARK_DATA", file=sys.stderr)
        return
    read = f"csv({str(table)!r}, header=True)"
    _against_a_read("a cold process, Hillstrom's CSV", spec, read)
