"""Has Spark or Sail read a CSV's fields as text."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pyspark.sql import DataFrame, SparkSession

from unify_spark.engine import sql
from unify_spark.engine.locations import without_globbing
from unify_spark.engine.session import is_sail
from unify_spark.errors import DataError
from unify_spark.files import recoding
from unify_spark.files.copies import can_copy
from unify_spark.files.dialect import Dialect
from unify_spark.files.encodings import Encoding

MALFORMED = "_unify_malformed"
# This package applies these options itself, so they are not passed on to Spark's reader.
OWN_OPTIONS = (
    "decimal",
    "member",
    "time_format",
    "skip_rows",
    "header",
    "inferschema",
    "delimiter",
    "charset",
    "mode",
)


class CsvSample(NamedTuple):
    """The start of a CSV file as text, with the dialect and encoding found in it."""

    dialect: Dialect
    encoding: Encoding
    text: str
    is_truncated: bool


def read_fields(
    spark: SparkSession,
    path: str,
    raw: Sequence[str],
    options: Mapping[str, str],
    sample: CsvSample,
) -> DataFrame:
    """Columns named `raw`, and MALFORMED with the text of any row of another width."""
    return (_read_on_sail if is_sail(spark) else _read_on_spark)(spark, path, raw, options, sample)


def _reader_options(options: Mapping[str, str], dialect: Dialect) -> dict[str, str]:
    return {
        "multiline": str(dialect.has_quoted_breaks),
        "ignoreleadingwhitespace": "true",
        **{name: value for name, value in options.items() if name not in OWN_OPTIONS},
        "sep": dialect.delimiter,
        "quote": dialect.quote,
        "escape": dialect.escape,
        "encoding": "UTF-8",
        "columnnameofcorruptrecord": MALFORMED,
    }


def _read_on_spark(
    spark: SparkSession,
    path: str,
    raw: Sequence[str],
    options: Mapping[str, str],
    sample: CsvSample,
) -> DataFrame:
    dialect, encoding = sample.dialect, sample.encoding
    if not recoding.spark_decodes(spark, encoding):
        if not can_copy(spark, path):
            raise DataError(
                f"{path} is {encoding.name}, which this session does not read; "
                f"set {recoding.JAVA_CHARSETS} to true, or save the file as UTF-8. {encoding.hint}"
            )
        path, encoding = recoding.as_utf8(path, encoding), Encoding("utf-8")
    chosen = _reader_options(options, dialect) | {"encoding": encoding.for_spark}
    if encoding.is_wide:
        chosen["multiline"] = options.get("multiline", "true")
    schema = ", ".join(f"{name} STRING" for name in [*raw, MALFORMED])
    frame = spark.read.options(**chosen).csv(without_globbing(path), schema)
    return _corrected_from_latin_1(frame, raw, encoding)


def _read_on_sail(
    spark: SparkSession,
    path: str,
    raw: Sequence[str],
    options: Mapping[str, str],
    sample: CsvSample,
) -> DataFrame:
    """Sail cannot drop titles and headers with a filter, since it parses their cells first.
    So unless the file is plain UTF-8, it reads a copy that has only the data rows."""
    dialect, encoding = sample.dialect, sample.encoding
    chosen = _reader_options(options, dialect)
    if encoding.name == "utf-8" and _is_plain(sample):
        chosen["header"] = str(bool(dialect.skipped)).lower()
    elif can_copy(spark, path):
        path = recoding.as_bare_rows(path, encoding, dialect, chosen.pop("comment", None))
        chosen["escape"] = dialect.quote
    elif encoding.name != "utf-8":
        raise DataError(f"{path} is {encoding.name}, and Sail reads only UTF-8; run it on Spark")
    schema = ", ".join(f"{name} STRING" for name in raw)
    frame = spark.read.options(**chosen).csv(without_globbing(path), schema)
    # Sail keeps no malformed rows aside: it stops at the first one by itself.
    return frame.selectExpr("*", f"{sql.NULL_STRING} AS {MALFORMED}")


def _is_plain(sample: CsvSample) -> bool:
    """Whether there is at most a header, and then a full row on every line."""
    dialect, _, text, is_truncated = sample
    lines = [line for line in re.split(r"[\r\n]+", text) if line]
    return (
        [len(row) for row in dialect.skipped] in ([], [len(dialect.names)])
        and len(lines) - is_truncated <= len(dialect.skipped) + len(dialect.sample)
        and f"{dialect.delimiter} {dialect.quote}" not in text
    )


def _corrected_from_latin_1(frame: DataFrame, raw: Sequence[str], encoding: Encoding) -> DataFrame:
    if not encoding.from_latin_1:
        return frame
    mapping = sql.strings(encoding.from_latin_1)
    return frame.selectExpr(
        *[
            f"translate({name}, {mapping}) AS {name}" if name in raw else sql.identifier(name)
            for name in frame.columns
        ]
    )
