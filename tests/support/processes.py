"""The product as a process of its own."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

BIN = Path(sys.executable).parent
QUICK_JVM = "-XX:TieredStopAtLevel=1"


def environment(bin_folder=BIN, **more):
    """As a user's shell would have it, with nothing from the tests' own Spark session."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("PYSPARK", "SPARK_"))}
    path = f"{bin_folder}{os.pathsep}{os.environ['PATH']}"
    return inherited | {
        "PATH": path,
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_SUBMIT_OPTS": QUICK_JVM,
        **more,
    }


def start(*command, cwd=None, env=None, output=subprocess.PIPE, errors=None):
    """In a process group of its own, so that it can be killed along with its JVM."""
    return subprocess.Popen(
        [str(part) for part in command],
        cwd=cwd,
        env=env or environment(),
        stdout=output,
        stderr=errors or output,
        text=True,
        start_new_session=True,
    )


def finish(process):
    out, err = process.communicate(timeout=900)
    assert process.returncode == 0, f"{out[-3000:]}\n{(err or '')[-3000:]}"
    return out


def run(*command, **options):
    return finish(start(*command, **options))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=300, pause=0.2):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(pause)
    return result


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
