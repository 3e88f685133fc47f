"""Reads the first bytes of a text file, from which its encoding, dialect and types are found."""

import bz2
import codecs
import gzip
import itertools
import zlib
from pathlib import Path
from typing import BinaryIO, NamedTuple

from pyspark.sql import SparkSession

from unify_spark.engine.locations import local_files
from unify_spark.errors import DataError

SAMPLE_BYTES = 1 << 20
_SAMPLE_LINES = 1000
_SAMPLE_FILES = 40
OPENERS = {".gz": gzip.open, ".bz2": bz2.open}


class FileSample(NamedTuple):
    data: bytes
    is_truncated: bool


def read_sample(spark: SparkSession, path: str) -> FileSample:
    """Small files in a folder are joined, since one day's dates alone may be ambiguous."""
    files = list(
        itertools.islice((f for f in local_files(path) if f.stat().st_size), _SAMPLE_FILES)
    )
    if not files or files[0].suffix in (".zst", ".deflate"):
        return _sample_through_spark(spark, path)
    data = _first_bytes(files[0])
    for file in files[1:]:
        if len(data) > SAMPLE_BYTES or b"\0" in data:  # UTF-16 cannot be joined bytewise.
            break
        data += b"\n" + _first_bytes(file).removeprefix(codecs.BOM_UTF8)
    return FileSample(data[:SAMPLE_BYTES], len(data) > SAMPLE_BYTES)


def open_bytes(file: Path) -> BinaryIO:
    return OPENERS.get(file.suffix, open)(file, "rb")  # type: ignore[operator]


def _first_bytes(file: Path) -> bytes:
    try:
        with open_bytes(file) as opened:
            return opened.read(SAMPLE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"cannot read {file}: {error}") from None


def _sample_through_spark(spark: SparkSession, path: str) -> FileSample:
    lines = spark.read.option("lineSep", "\n").text(path).limit(_SAMPLE_LINES)
    rows = lines.selectExpr(f"substring(CAST(value AS BINARY), 1, {SAMPLE_BYTES // 16})").collect()
    data = b"\n".join(bytes(row[0]) for row in rows)
    is_truncated = len(rows) == _SAMPLE_LINES or len(data) >= SAMPLE_BYTES // 16
    return FileSample(data[:SAMPLE_BYTES], is_truncated)
