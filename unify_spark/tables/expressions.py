"""Users' Spark SQL, rewritten so that its arithmetic is the same with ANSI mode on or off."""

import logging
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import sqlglot
from pyspark.sql import types
from sqlglot import exp

from unify_spark.engine import sql
from unify_spark.errors import SpecError

logging.getLogger("sqlglot").addHandler(logging.NullHandler())

_ARITHMETIC = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Mod, exp.IntDiv, exp.Neg)
_COMPARISONS = (exp.GT, exp.GTE, exp.LT, exp.LTE, exp.EQ, exp.NEQ, exp.Between)
_NUMERIC_FUNCTIONS = (exp.Abs, exp.Ln, exp.Log, exp.Exp, exp.Sqrt, exp.Pow, exp.Round)
_TEXT_FUNCTIONS = re.compile(
    r"concat\w*|dpipe|i?like|regexp\w*|substr\w*|left|right|length|lower|upper|trim|[lr]?pad"
    r"|replace|split\w*|startswith|endswith|contains|strto\w+|tsordsto\w+|(try_)?to_(date|timestamp)"
)
_NARROW = (types.ByteType, types.ShortType, types.IntegerType)


class Expression(NamedTuple):
    sql: str
    columns: frozenset[str] | None  # None when the expression could not be parsed here


def rewrite(
    text: str,
    schema: Mapping[str, types.DataType],
    stand_in: Callable[[str, bool], str | None],
    read_number: Callable[[str], str],
) -> Expression:
    """NaN and division by zero give null, narrow integers cannot overflow, and text used as a
    number is read strictly by `read_number`. `stand_in` gives SQL for a text file's column, and is
    told whether it is used as text. An expression that needs none of this is passed on as written.
    """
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
            safe = stand_in(name, _takes_text(_user_of(column)))
            if not safe or isinstance(schema[name], types.StringType):
                safe = _safe(column, name, schema[name], read_number) or safe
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
    user = _user_of(column)
    if isinstance(kind, types.DoubleType | types.FloatType):
        # To Spark, NaN is a number greater than all others.
        asks_for_nan = re.match(r"(isnan|nanvl)\(", user.sql("spark"), re.IGNORECASE)
        return None if asks_for_nan else f"nanvl({sql.identifier(name)}, NULL)"
    if isinstance(kind, types.StringType):
        return read_number(name) if _takes_a_number(user) else None
    if isinstance(user, exp.Add | exp.Sub | exp.Mul) and isinstance(kind, _NARROW):
        return f"CAST({sql.identifier(name)} AS BIGINT)"
    if isinstance(user, exp.Mul | exp.Div) and isinstance(kind, types.DecimalType):
        return f"CAST({sql.identifier(name)} AS DOUBLE)"
    return None


def _user_of(column: exp.Column) -> Any:
    user: Any = column.parent
    while isinstance(user, exp.Paren) and user.parent:
        user = user.parent
    return user


def _takes_text(node: Any) -> bool:
    if isinstance(node, exp.Cast):
        return bool(node.to.is_type(*exp.DataType.TEXT_TYPES))
    if isinstance(node, exp.EQ | exp.NEQ | exp.NullSafeEQ | exp.In | exp.Coalesce | exp.Nullif):
        return any(part.is_string for part in node.iter_expressions())
    return bool(
        _TEXT_FUNCTIONS.fullmatch(node.name.lower() if node.key == "anonymous" else node.key)
    )


def _takes_a_number(node: Any) -> bool:
    if isinstance(node, _ARITHMETIC):
        return node.find(exp.Interval) is None
    if isinstance(node, (*_COMPARISONS, exp.Coalesce, exp.Least, exp.Greatest)):
        return any(part.is_number for part in node.iter_expressions())
    return isinstance(node, _NUMERIC_FUNCTIONS)
