"""The product installed outside the checkout."""

import site
import sys
from pathlib import Path

import pytest

from tests.conftest import ROOT
from tests.support import processes

pytestmark = pytest.mark.slow


def install(folder, requirement):
    processes.run(sys.executable, "-m", "venv", "--without-pip", folder)
    pins = ("--constraint", ROOT / "requirements" / "dev.txt")
    pip = (sys.executable, "-m", "pip", "--python", folder / "bin" / "python")
    processes.run(*pip, "install", "--quiet", "--no-compile", *pins, requirement)
    return folder / "bin"


def lend_spark(folder):
    """Far quicker than installing it again, and the installed package still comes first."""
    (packages,) = folder.glob("lib/*/site-packages")
    for name in ("pyspark", "py4j"):
        (packages / name).symlink_to(Path(site.getsitepackages()[0], name))


def test_a_wheel_works_without_spark_as_far_as_it_can_and_then_with_it(job, tmp_path):
    processes.run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
    programs = install(tmp_path / "env", next(tmp_path.glob("*.whl")))
    options = {"cwd": tmp_path, "env": processes.environment(programs)}
    second_stage = (
        "import unify_spark as u;"
        "rows = [dict(metric='y', arm=a, n=9, mean=1, variance=1) for a in 'ab'];"
        "print(u.__file__, u.combine_summaries(rows, control='a').to_html())"
    )
    assert processes.run(programs / "python", "-c", second_stage, **options).startswith(
        str(tmp_path)
    )
    refused = processes.start(programs / "unify-spark", "demo", **options)
    assert refused.communicate()[1].endswith("pip install 'unify-spark[spark]'\n")
    assert refused.returncode == 2
    lend_spark(tmp_path / "env")
    spec, flags, assert_same = job
    done = processes.start(programs / "unify-spark", "run", spec, *flags, **options)
    printed, noise = done.communicate()
    assert noise == ""
    assert_same(printed)


def test_a_git_url_installs_the_same_files(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    target = ("--no-deps", "--no-compile", "--target", tmp_path)
    processes.run(sys.executable, "-m", "pip", "install", *target, f"git+{ROOT.as_uri()}")
    tracked = processes.run(
        "git", "ls-tree", "-r", "--name-only", "HEAD", "unify_spark", cwd=ROOT
    ).split()
    assert [name for name in tracked if not (tmp_path / name).exists()] == []
    assert '"properties"' in processes.run(
        sys.executable, "-m", "unify_spark", "schema", cwd=tmp_path
    )


def test_the_job_script_runs_through_spark_submit(job, tmp_path):
    spec, flags, assert_same = job
    script = ROOT / "jobs" / "unify_spark_job.py"
    local = ("--master", "local[2]", "--conf", "spark.ui.enabled=false")
    assert_same(processes.run("spark-submit", *local, script, "run", spec, *flags, cwd=tmp_path))
