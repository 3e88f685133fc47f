"""Prints the tables of docs/calibration.md, and fails if a promise made there is broken.

A section is a module of this folder whose `section()` prints its tables and returns the names of
the promises that it found broken.
"""

import argparse
import importlib
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def sections():
    names = sorted(path.stem for path in Path(__file__).parent.glob("[a-z]*.py"))
    modules = {
        name: importlib.import_module(f"{__package__}.{name}")
        for name in names
        if not name.startswith("test_")
    }
    return {name: module.section for name, module in modules.items() if hasattr(module, "section")}


def side_by_side(names):
    """A process for each section, on a core of its own. True if any fails."""

    def run(name):
        command = [sys.executable, "-m", __package__, name]
        settings = os.environ | {"OMP_NUM_THREADS": "1"}
        return subprocess.run(command, env=settings, stdout=subprocess.PIPE, text=True)

    has_failed = False
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for done in pool.map(run, names):
            print(done.stdout, end="", flush=True)
            has_failed |= bool(done.returncode)
    return has_failed


def main():
    known = sections()
    parser = argparse.ArgumentParser(prog="python -m tests.calibration", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(known)}; all by default")
    chosen = parser.parse_args().sections or list(known)
    if unknown := [name for name in chosen if name not in known]:
        parser.error(f"no section is named {unknown[0]}; there are {', '.join(known)}")
    if len(chosen) > 1:
        sys.exit(side_by_side(chosen))
    broken = known[chosen[0]]()
    sys.exit(f"not calibrated: {'; '.join(broken)}" if broken else 0)


if __name__ == "__main__":
    main()
