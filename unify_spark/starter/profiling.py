"""Looks at a bounded sample of a table."""

import contextlib
from collections import Counter

from pyspark.sql import SparkSession, types

from unify_spark.errors import DataError, SpecError
from unify_spark.files import text_values
from unify_spark.files.date_formats import detect_patterns
from unify_spark.spec import Source
from unify_spark.starter.columns import Column
from unify_spark.tables.catalog import Catalog
from unify_spark.tables.table import NESTED_TYPES, label_sql

SAMPLE_ROWS = 20_000
MOST_COLUMNS = 100


def profile_table(spark: SparkSession, source: Source) -> list[Column]:
    catalog = Catalog(spark)
    with catalog.guards.explained():
        table = catalog.open(source)
        kinds = {n: t for n, t in table.schema.items() if not isinstance(t, NESTED_TYPES)}
        fields = {name: table.as_written(name) for name in list(kinds)[:MOST_COLUMNS]}
        # Exports are often sorted by arm, so the first rows alone may show only one.
        spread = table.frame.limit(50 * SAMPLE_ROWS).selectExpr(
            *[f"{field.sql} AS c{i}" for i, field in enumerate(fields.values())]
        )
        drawn = spread.selectExpr("*", "rand(0) AS draw").orderBy("draw").limit(SAMPLE_ROWS)
        labels = [f"left({label_sql(f'c{i}', f.type)}, 100)" for i, f in enumerate(fields.values())]
        rows = drawn.selectExpr(*labels).collect()
    if not rows:
        raise DataError(f"{source.location} has no rows")
    columns = []
    for i, name in enumerate(fields):
        style = table.text_columns[name].style if name in table.text_columns else text_values.POINT
        counts = Counter(row[i] for row in rows if row[i] is not None)
        columns.append(_column(name, kinds[name], counts, style))
    return columns


def _column(
    name: str, kind: types.DataType, counts: Counter[str], style: text_values.NumberStyle | None
) -> Column:
    values = text_values.present(counts)
    if isinstance(kind, types.DateType | types.TimestampType | types.TimestampNTZType):
        return Column(name, "time", counts, None, None)
    if isinstance(kind, types.BooleanType):
        return Column(name, "number", counts, 0, 1)
    if isinstance(kind, types.NumericType):
        with contextlib.suppress(ValueError):
            numbers = [text_values.read_number(value, style) for value in values]
            return Column(name, "number", counts, min(numbers), max(numbers))
    with contextlib.suppress(SpecError):
        if values and not any(value.isalpha() or text_values.is_number(value) for value in values):
            detect_patterns(name, values)
            return Column(name, "time", counts, None, None)
    return Column(name, "text", counts, None, None)
