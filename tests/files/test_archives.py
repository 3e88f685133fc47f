"""Zip archives as Kaggle and macOS make them."""

import zipfile

import pytest

import unify_spark
from tests.support.specs import ab_spec
from unify_spark import DataError, SpecError
from unify_spark.files import archives

TABLE = "arm,y\na,1\na,3\nb,4\nb,8\n"


def packed(path, entries):
    path.parent.mkdir(exist_ok=True)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in entries.items():
            archive.writestr(name, content)
    return str(path)


def effect(path, **source):
    row = unify_spark.run(ab_spec(source={"path": str(path), **source})).row("y")
    return row.n_control, row.estimate


def test_the_table_is_found_among_what_macos_adds_and_read_again_when_it_changes(spark, tmp_path):
    extras = {"t/": "", "__MACOSX/t/._t.csv": "\0\5", "t/.DS_Store": "\0", "t/README.txt": "Hi"}
    path = packed(tmp_path / "t [1].csv.zip", extras | {"t/t.csv": TABLE})
    assert effect(path) == (2, 4)
    packed(tmp_path / "t [1].csv.zip", {"../../t.csv": TABLE + "a,5\n"})
    assert effect(path) == (3, 3)


def test_archives_in_partition_folders(spark, tmp_path):
    for day in (1, 2, 3):
        packed(tmp_path / f"day={day}" / "t.csv.zip", {"t.csv": TABLE})
    assert effect(tmp_path, filter="day > 1") == (4, 4)


def test_member_chooses_among_several_tables(spark, tmp_path):
    entries = {"part1.csv": TABLE, "part2.csv": TABLE, "other.csv": "x\n1\n"}
    path = packed(tmp_path / "archive.zip", entries)
    assert effect(path, options={"member": "part*"}) == (4, 4)
    with pytest.raises(DataError, match="holds 'part1.csv', 'part2.csv', 'other.csv'; .*member"):
        effect(path)
    with pytest.raises(SpecError, match="has no 'train.csv'"):
        effect(path, options={"member": "train.csv"})


def test_what_cannot_be_unpacked_is_named(spark, tmp_path, monkeypatch):
    with pytest.raises(DataError, match="is a workbook"):
        effect(packed(tmp_path / "book.csv", {"[Content_Types].xml": "<x/>"}))
    path = tmp_path / "t.csv.zip"
    packed(path, {"t.csv": TABLE})
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.raises(DataError, match="damaged"):
        effect(path)
    packed(path, {"t.csv": TABLE})
    monkeypatch.setattr("unify_spark.files.copies.shares_disk", lambda spark: False)
    with pytest.raises(DataError, match="only Spark on this machine"):
        effect(path)
    monkeypatch.setattr(archives, "MAX_UNPACKED_BYTES", 10)
    with pytest.raises(DataError, match="and the limit is"):
        effect(path)
