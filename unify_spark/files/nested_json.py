"""The values within JSON's objects and arrays, typed as Spark itself would type them."""

from collections.abc import Iterator, Sequence
from typing import Any

from pyspark.sql import DataFrame, types

from unify_spark.engine import sql
from unify_spark.engine.guards import Guard, Guards
from unify_spark.files import text_values

KeyPath = tuple[str | None, ...]  # keys, with None for the items of an array


def has_typed_values(value: object) -> bool:
    """Whether an object or array has a number or a truth value anywhere within it."""
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return any(isinstance(part, int | float) or has_typed_values(part) for part in parts)


def with_mixed_numbers_read(
    frame: DataFrame, records: Sequence[dict[str, Any]], guards: Guards
) -> DataFrame:
    """Spark types a key as text if it holds `7`, `"9"` and `"N/A"`. This makes it a number."""
    columns = {}
    for field in frame.schema:
        paths = [
            path
            for path in _text_paths(field.dataType, ())
            if path and _are_numbers([record.get(field.name) for record in records], path)
        ]
        if paths:
            name = sql.identifier(field.name)
            stops = {path: guards.add(_guard(frame, field.name, path)) for path in paths}
            columns[field.name] = f"{_rebuilt(name, field.dataType, (), stops)} AS {name}"
    if not columns:
        return frame
    return frame.selectExpr(*[columns.get(name, sql.identifier(name)) for name in frame.columns])


def _text_paths(kind: types.DataType, path: KeyPath) -> Iterator[KeyPath]:
    if isinstance(kind, types.StructType):
        for field in kind:
            yield from _text_paths(field.dataType, (*path, field.name))
    elif isinstance(kind, types.ArrayType):
        yield from _text_paths(kind.elementType, (*path, None))
    elif isinstance(kind, types.StringType):
        yield path


def _are_numbers(values: list[Any], path: KeyPath) -> bool:
    for key in path:
        if key is None:
            values = [item for value in values if isinstance(value, list) for item in value]
        else:
            values = [value.get(key) for value in values if isinstance(value, dict)]
    texts = text_values.present(None if value is None else str(value) for value in values)
    return any(type(value) in (int, float) for value in values) and all(
        text_values.POINT.reads(text) and not text_values.is_identifier(text) for text in texts
    )


def _rebuilt(value: str, kind: types.DataType, path: KeyPath, stops: dict[KeyPath, str]) -> str:
    if path in stops:
        return f"nanvl({text_values.number_sql(value, text_values.POINT, stops[path])}, NULL)"
    if not any(each[: len(path)] == path for each in stops):
        return value
    if isinstance(kind, types.ArrayType):
        item = f"_unify_item_{len(path)}"
        inner = _rebuilt(item, kind.elementType, (*path, None), stops)
        return f"transform({value}, {item} -> {inner})"
    assert isinstance(kind, types.StructType)
    fields = [
        f"{_rebuilt(f'{value}.{sql.identifier(f.name)}', f.dataType, (*path, f.name), stops)}"
        f" AS {sql.identifier(f.name)}"
        for f in kind
    ]
    return f"IF({value} IS NULL, NULL, struct({', '.join(fields)}))"


def _guard(frame: DataFrame, column: str, path: KeyPath) -> Guard:
    def unreadable(value: str, rest: KeyPath) -> str:
        if not rest:
            return f"{text_values.number_sql(value, text_values.POINT, 'NULL')} IS NULL"
        if rest[0] is not None:
            return unreadable(f"{value}.{sql.identifier(rest[0])}", rest[1:])
        item = f"_unify_item_{len(rest)}"
        return f"exists({value}, {item} -> {unreadable(item, rest[1:])})"

    name, subject = sql.identifier(column), ".".join([column, *filter(None, path)])
    problem = "with text that is not a number"
    return Guard(frame, unreadable(name, path), f"column {subject!r}", problem, f"to_json({name})")
