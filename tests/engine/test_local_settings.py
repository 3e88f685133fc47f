from unify_spark import Source
from unify_spark.engine.local_settings import are_small


def test_only_few_bytes_on_this_machine_are_small(tmp_path):
    (tmp_path / "small.csv").write_text("arm,y\n")
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(20 * 2**20)
    small, large = (Source(path=str(tmp_path / name)) for name in ("small.csv", "large.csv"))
    assert are_small([small, small])
    for other in (large, Source(path="s3://bucket/users"), Source(table="main.users")):
        assert not are_small([small, other])
    assert not are_small([Source(path=str(tmp_path))])
    assert not are_small([])
