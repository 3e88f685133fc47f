"""Spark SQL text. Plans are built as text because each Column call is a trip to the JVM."""

import datetime
import re
from collections.abc import Iterable, Mapping, Sequence

NULL_STRING = "CAST(NULL AS STRING)"


def identifier(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def string(text: str) -> str:
    """A literal that holds any text, whatever the session's escaping and substitution settings."""
    if re.fullmatch(r"[^'\\$\x00-\x1f]*", text):
        return f"'{text}'"
    return f"CAST(X'{text.encode().hex()}' AS STRING)"


def double(value: float) -> str:
    return f"({float(value)!r}D)"


def strings(texts: Iterable[str]) -> str:
    return ", ".join(string(text) for text in texts)


def doubles(values: Sequence[str]) -> str:
    return f"array({', '.join(values)})" if values else "CAST(array() AS ARRAY<DOUBLE>)"


def string_array(values: Sequence[str]) -> str:
    return f"CAST(array({', '.join(values)}) AS ARRAY<STRING>)"


def case(subject: str, results: Mapping[str, str]) -> str:
    """The result for the subject's value, which must be one of those given."""
    if len(set(results.values())) == 1:
        return next(iter(results.values()))
    return f"CASE {subject} {' '.join(f'WHEN {k} THEN {v}' for k, v in results.items())} END"


def any_of(conditions: Iterable[str]) -> str:
    return _balanced(list(conditions), "OR") or "false"


def all_of(conditions: Iterable[str]) -> str:
    return _balanced(list(conditions), "AND") or "true"


def _balanced(parts: list[str], operator: str) -> str:
    """A long chain would nest so deeply that Spark's analyser runs out of stack."""
    if len(parts) < 2:
        return "".join(f"({part})" for part in parts)
    half = len(parts) // 2
    return f"({_balanced(parts[:half], operator)} {operator} {_balanced(parts[half:], operator)})"


def table_name(name: str) -> str:
    """A dotted name with each part quoted."""
    parts = re.findall(r"`(?:[^`]|``)+`|[^.`]+", name)
    return ".".join(part if part.startswith("`") else identifier(part.strip()) for part in parts)


def date(day: datetime.date) -> str:
    return f"DATE '{day.isoformat()}'"


class Projection:
    """Columns to be selected, each named once however often it is asked for."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self._names: dict[str, str] = {}

    def add(self, expression: str) -> str:
        return self._names.setdefault(expression, f"{self._prefix}{len(self._names)}")

    @property
    def columns(self) -> list[str]:
        return [f"{expression} AS {name}" for expression, name in self._names.items()]
