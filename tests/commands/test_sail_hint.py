import pytest

from tests.support import processes, tables
from tests.support.specs import ab_spec, write_spec
from unify_spark import load_spec
from unify_spark.commands.sail_hint import suits_sail


@pytest.fixture
def users(tmp_path):
    tables.users().to_parquet(tmp_path / "users.parquet")
    return {"path": str(tmp_path / "users.parquet")}


def test_sail_suits_local_files_with_no_learned_model(users):
    assert suits_sail(load_spec(ab_spec(source=users)))
    assert not suits_sail(load_spec(ab_spec({"features": ["x"]}, source=users)))
    assert not suits_sail(load_spec(ab_spec(source={"table": "main.users"})))


@pytest.mark.slow
def test_a_run_that_started_spark_says_so_in_one_line(users, tmp_path):
    spec = write_spec(tmp_path, ab_spec(source=users))
    process = processes.start("unify-spark", "run", spec, "--format", "csv", cwd=tmp_path)
    out, err = process.communicate(timeout=300)
    assert (process.returncode, "Sail" in out) == (0, False)
    assert ["--engine sail" in line for line in err.splitlines()] == [True]
