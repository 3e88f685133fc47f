"""The first bytes of a text file: the bounded sample from which its dialect is judged."""

import bz2
import gzip
import zlib
from typing import NamedTuple

from pyspark.sql import SparkSession

from unify_spark.errors import DataError
from unify_spark.locations import local_files

HEAD_BYTES = 1 << 20
_HEAD_LINES = 1000
_OPENERS = {".gz": gzip.open, ".bz2": bz2.open}


class Head(NamedTuple):
    data: bytes
    is_whole_source: bool
    is_cut: bool


def read_head(spark: SparkSession, path: str) -> Head:
    files = (file for file in local_files(path) if file.stat().st_size)
    first = next(files, None)
    if first is None or first.suffix in (".zst", ".deflate"):
        return _head_through_spark(spark, path)
    try:
        with _OPENERS.get(first.suffix, open)(first, "rb") as opened:  # type: ignore[operator]
            data = opened.read(HEAD_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"cannot read {first}: {error}") from None
    is_cut = len(data) > HEAD_BYTES
    return Head(data[:HEAD_BYTES], not is_cut and next(files, None) is None, is_cut)


def _head_through_spark(spark: SparkSession, path: str) -> Head:
    lines = spark.read.option("lineSep", "\n").text(path).limit(_HEAD_LINES)
    rows = lines.selectExpr(f"substring(CAST(value AS BINARY), 1, {HEAD_BYTES // 16})").collect()
    data = b"\n".join(bytes(row[0]) for row in rows)
    is_cut = len(rows) == _HEAD_LINES or len(data) >= HEAD_BYTES // 16
    return Head(data[:HEAD_BYTES], False, is_cut)
