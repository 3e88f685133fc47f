"""Rewrites local text files as UTF-8, for an engine that cannot read them as they are."""

import csv
import io
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import TextIO

from pyspark.sql import SparkSession

from unify_spark.engine.spark_errors import SPARK_ERRORS
from unify_spark.files.copies import converted_copy
from unify_spark.files.dialect import Dialect
from unify_spark.files.encodings import Encoding
from unify_spark.files.samples import OPENERS, open_bytes
from unify_spark.files.text_values import trim

JAVA_CHARSETS = "spark.sql.legacy.javaCharsets"


def spark_decodes(spark: SparkSession, encoding: Encoding) -> bool:
    """Spark 4 refuses two-byte code pages unless a setting, which is not ours to change, is on."""
    if encoding.for_spark.startswith(("UTF", "ISO-8859-1")) or spark.version.startswith("3."):
        return True
    try:
        return str(spark.conf.get(JAVA_CHARSETS, "false")).lower() == "true"
    except SPARK_ERRORS:
        return False


def as_utf8(path: str, encoding: Encoding) -> str:
    return _rewritten(path, encoding, "UTF-8", shutil.copyfileobj)


def as_bare_rows(path: str, encoding: Encoding, dialect: Dialect, comment: str | None) -> str:
    """UTF-8 with the data rows alone, for Sail, which stops at any row of another width."""

    def copy_rows(source: TextIO, target: TextIO) -> None:
        lines = (line for line in source if not (comment and line.startswith(comment)))
        escape = None if dialect.escape == dialect.quote else dialect.escape
        marks = {"delimiter": dialect.delimiter, "quotechar": dialect.quote}
        rows = csv.reader(lines, escapechar=escape, skipinitialspace=True, **marks)  # type: ignore[arg-type]
        csv.writer(target, **marks).writerows(  # type: ignore[arg-type]
            row for row in rows if any(map(trim, row)) and row not in dialect.skipped
        )

    layout = dialect.delimiter, dialect.quote, dialect.escape, comment, repr(dialect.skipped)
    return _rewritten(path, encoding, repr(layout), copy_rows)


def _rewritten(
    path: str, encoding: Encoding, purpose: str, write: Callable[[TextIO, TextIO], None]
) -> str:
    def convert(file: Path, target: Path) -> None:
        if target.suffix in OPENERS:
            target = target.with_name(f"{target.name}.txt")
        name = "utf-8-sig" if encoding.name == "utf-8" else encoding.name
        with (
            io.TextIOWrapper(open_bytes(file), name, "replace", newline="") as source,
            target.open("w", encoding="utf-8", newline="") as copy,
        ):
            write(source, copy)

    return converted_copy(path, (encoding.name, purpose), convert)
