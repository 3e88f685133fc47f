"""Users' Spark SQL, rewritten so that its arithmetic is the same with ANSI mode on or off."""

import logging
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import sqlglot
from pyspark.sql import types
from sqlglot import exp

from unify_spark import sql
from unify_spark.errors import SpecError

logging.getLogger("sqlglot").addHandler(logging.NullHandler())

_ARITHMETIC = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Mod, exp.IntDiv, exp.Neg)
_COMPARISONS = (exp.GT, exp.GTE, exp.LT, exp.LTE, exp.EQ, exp.NEQ, exp.Between)
_NUMERIC_FUNCTIONS = (exp.Abs, exp.Ln, exp.Log, exp.Exp, exp.Sqrt, exp.Pow, exp.Round)
_NARROW = (types.ByteType, types.ShortType, types.IntegerType)


class Expression(NamedTuple):
    sql: str
    columns: frozenset[str] | None  # None when the expression could not be parsed here


def rewrite(
    text: str,
    schema: Mapping[str, types.DataType],
    stand_in: Callable[[str], str | None],
    read_number: Callable[[str], str],
) -> Expression:
    """Division by zero gives null, narrow integers cannot overflow, and text used as a number is
    read strictly by `read_number`. `stand_in` gives SQL for a column that the frame holds in
    another form. An expression that needs none of this is passed on as written."""
    try:
        tree = exp.Paren(this=sqlglot.parse_one(text, read="spark"))
    except sqlglot.errors.SqlglotError:
        return Expression(f"({text}\n)", None)
    if tree.find(exp.Window):
        raise SpecError("a window function depends on other rows; compute it in a view")
    names = {name.casefold(): name for name in schema}
    columns, changed = set(), False
    for column in list(tree.find_all(exp.Column)):
        if name := names.get(column.parts[0].name.casefold()):
            columns.add(name)
            if len(column.parts) > 1:
                continue
            safe = _safe(column, name, schema[name], read_number) or stand_in(name)
            if safe:
                column.replace(exp.Var(this=safe))
                changed = True
    for division in list(tree.find_all(exp.Div, exp.Mod, exp.IntDiv)):
        divisor = division.args["expression"]
        if not (divisor.is_number and float(divisor.sql())) and not divisor.find(exp.Interval):
            division.set("expression", exp.Nullif(this=divisor, expression=exp.Literal.number(0)))
            changed = True
    return Expression(
        tree.sql("spark", comments=False) if changed else f"({text}\n)", frozenset(columns)
    )


def _safe(
    column: exp.Column, name: str, kind: types.DataType, read_number: Callable[[str], str]
) -> str | None:
    user = column.parent
    while isinstance(user, exp.Paren) and user.parent:
        user = user.parent
    if isinstance(kind, types.StringType):
        return read_number(name) if user and _takes_a_number(user) else None
    if isinstance(user, exp.Add | exp.Sub | exp.Mul) and isinstance(kind, _NARROW):
        return f"CAST({sql.identifier(name)} AS BIGINT)"
    if isinstance(user, exp.Mul | exp.Div) and isinstance(kind, types.DecimalType):
        return f"CAST({sql.identifier(name)} AS DOUBLE)"
    return None


def _takes_a_number(node: Any) -> bool:
    if isinstance(node, _ARITHMETIC):
        return node.find(exp.Interval) is None
    if isinstance(node, (*_COMPARISONS, exp.Coalesce, exp.Least, exp.Greatest)):
        return any(part.is_number for part in node.iter_expressions())
    return isinstance(node, _NUMERIC_FUNCTIONS)
