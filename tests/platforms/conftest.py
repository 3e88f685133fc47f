import json
import os
import signal
from contextlib import contextmanager

import pytest

import unify_spark
from tests.support import processes, shop
from tests.support.specs import approximately, write_spec
from unify_spark.commands.output import scorecard_text


def on_any_scipy(record):
    """SciPy 1.11's t quantile is good to about nine digits, and an interval's end may lose more."""
    ends = [name for name in record if name.endswith(("_lower", "_upper"))]
    return approximately(record) | {name: pytest.approx(record[name], abs=1e-7) for name in ends}


@pytest.fixture(scope="session")
def job(spark, tmp_path_factory):
    """A spec with facts, units and segments, and a check that a run's JSON is the local one's."""
    folder = tmp_path_factory.mktemp("job")
    shop.arrive(folder, shop.raw_tables(), 99)
    spec = write_spec(folder, shop.shop_spec(folder, timezone="Europe/Brussels"))
    expected = json.loads(scorecard_text(unify_spark.run(spec, as_of=shop.day(8)), "json"))

    def assert_same(printed):
        for kind, records in json.loads(printed).items():
            assert records == list(map(on_any_scipy, expected[kind]))

    return spec, ("--as-of", shop.day(8), "--format", "json"), assert_same


@contextmanager
def servers(folder):
    """Starts processes that are killed on leaving."""
    started = []

    def start(*command, **options):
        with (folder / f"server{len(started)}.log").open("w") as log:
            started.append(processes.start(*command, cwd=folder, output=log, **options))
        return started[-1]

    try:
        yield start
    finally:
        for process in started:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()


@pytest.fixture
def server(tmp_path):
    with servers(tmp_path) as start:
        yield start
