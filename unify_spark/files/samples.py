"""The first bytes of a text file: the bounded sample from which its dialect is judged."""

import bz2
import codecs
import gzip
import itertools
import zlib
from pathlib import Path
from typing import NamedTuple

from pyspark.sql import SparkSession

from unify_spark.engine.locations import local_files
from unify_spark.errors import DataError

HEAD_BYTES = 1 << 20
_HEAD_LINES = 1000
_HEAD_FILES = 40
_OPENERS = {".gz": gzip.open, ".bz2": bz2.open}


class Head(NamedTuple):
    data: bytes
    is_cut: bool


def read_head(spark: SparkSession, path: str) -> Head:
    """Small files are followed by their neighbours, which may settle what one leaves open."""
    files = list(itertools.islice((f for f in local_files(path) if f.stat().st_size), _HEAD_FILES))
    if not files or files[0].suffix in (".zst", ".deflate"):
        return _head_through_spark(spark, path)
    data = _first_bytes(files[0])
    for file in files[1:]:
        if len(data) > HEAD_BYTES or b"\0" in data:  # UTF-16 cannot be joined bytewise.
            break
        data += b"\n" + _first_bytes(file).removeprefix(codecs.BOM_UTF8)
    return Head(data[:HEAD_BYTES], len(data) > HEAD_BYTES)


def _first_bytes(file: Path) -> bytes:
    try:
        with _OPENERS.get(file.suffix, open)(file, "rb") as opened:  # type: ignore[operator]
            return opened.read(HEAD_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"cannot read {file}: {error}") from None


def _head_through_spark(spark: SparkSession, path: str) -> Head:
    lines = spark.read.option("lineSep", "\n").text(path).limit(_HEAD_LINES)
    rows = lines.selectExpr(f"substring(CAST(value AS BINARY), 1, {HEAD_BYTES // 16})").collect()
    data = b"\n".join(bytes(row[0]) for row in rows)
    is_cut = len(rows) == _HEAD_LINES or len(data) >= HEAD_BYTES // 16
    return Head(data[:HEAD_BYTES], is_cut)
