"""A table whose columns and expressions are handed out as checked, typed SQL."""

import contextlib
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

from pyspark.sql import DataFrame, types

from unify_spark.engine import sql
from unify_spark.engine.guards import Guard, Guards
from unify_spark.engine.spark_errors import SPARK_ERRORS, cause_of
from unify_spark.errors import SpecError, suggestion
from unify_spark.files import text_values
from unify_spark.files.text_files import TextColumn
from unify_spark.spec.labels import WHOLE_NUMBER
from unify_spark.tables.expressions import Expression, rewrite

SAMPLE_ROWS = 1000

_PLAIN_READ = re.compile(
    r"(Photon)?(Project|Filter|ColumnarToRow|ResultStage|(File)?Scan (parquet|orc))\b(?!.*UDF)"
)
NESTED_TYPES = (types.ArrayType, types.MapType, types.StructType, types.BinaryType)


class Field(NamedTuple):
    """SQL for a value, its type, and the source columns that it reads."""

    sql: str
    type: types.DataType
    columns: frozenset[str]

    @property
    def is_text(self) -> bool:
        return isinstance(self.type, types.StringType)


@dataclass(frozen=True, eq=False)
class Table:
    """`format` is None when the frame may be any query."""

    frame: DataFrame
    guards: Guards
    format: str | None = None
    text_columns: Mapping[str, TextColumn] = field(default_factory=dict)

    @cached_property
    def schema(self) -> dict[str, types.DataType]:
        hidden = {column.sql for column in self.text_columns.values()}
        others = {f.name: f.dataType for f in self.frame.schema if f.name not in hidden}
        return {name: column.type for name, column in self.text_columns.items()} | {
            name: kind for name, kind in others.items() if name not in self.text_columns
        }

    def is_columnar(self) -> bool:
        """Whether separate reads of different columns would repeat no work."""
        if self.format:
            return self.format in ("parquet", "delta", "orc")
        with contextlib.redirect_stdout(io.StringIO()) as plan:
            self.frame.explain()
        steps = re.findall(r"^[ :+*()\d-]*([A-Za-z].*)", plan.getvalue(), re.MULTILINE)
        return bool(steps) and all(_PLAIN_READ.match(step) for step in steps)

    def where(self, condition: str) -> "Table":
        return replace(self, frame=self.frame.where(condition))

    def column_named(self, text: str) -> str | None:
        if text in self.schema:
            return text
        alike = [name for name in self.schema if name.strip().casefold() == text.casefold()]
        return alike[0] if len(alike) == 1 else None

    def field(self, text: str) -> Field:
        """A column, or else a Spark SQL expression."""
        if name := self.column_named(text):
            value = self._typed(name) or sql.identifier(name)
            return Field(value, self.schema[name], frozenset([name]))
        for expression in self._readings(text):
            columns = frozenset(self.schema) if expression.columns is None else expression.columns
            try:
                return Field(expression.sql, self._type_of(expression.sql), columns)
            except SPARK_ERRORS as error:
                cause = cause_of(error)
        raise SpecError(self._explain(text, cause))

    def condition(self, text: str) -> str:
        found = self.field(text)
        if not isinstance(found.type, types.BooleanType):
            raise SpecError(f"{text!r} is {found.type.simpleString()}, not true or false")
        return found.sql

    def as_written(self, text: str) -> Field:
        """Like `field`, but a text file's column is left as text, so that 007 is not 7."""
        found = self.field(text)
        if isinstance(found.type, NESTED_TYPES):
            raise SpecError(f"{text!r} is {found.type.simpleString()}, not a single value")
        column = self.text_columns.get(self.column_named(text) or "")
        if not column:
            return found
        # Bytes that are not UTF-8 all decode to one character, which would merge distinct labels.
        garbled = f"contains({column.sql}, '\ufffd')"
        advice = "name the file's code page, as in options: {encoding: windows-1252}"
        trip = self.guard(garbled, f"column {text!r}", "with undecodable text", column.sql, advice)
        return Field(f"IF({garbled}, {trip}, {column.sql})", types.StringType(), found.columns)

    def number(self, text: str) -> Field:
        """A double that is null or NaN where the value is missing."""
        found = self.field(text)
        if found.is_text:
            self._refuse_words(text, found)
            return Field(self._parsed(text, found), types.DoubleType(), found.columns)
        if not isinstance(found.type, types.NumericType | types.BooleanType | types.NullType):
            raise SpecError(f"{text!r} is {found.type.simpleString()}, not a number")
        return Field(f"CAST({found.sql} AS DOUBLE)", types.DoubleType(), found.columns)

    def is_categorical(self, text: str) -> bool:
        """Text is a category, unless it is a file's column of numbers with some bad values."""
        if not self.field(text).is_text:
            return False
        column = self.text_columns.get(self.column_named(text) or "")
        if not column:
            return True
        numbers = [v for v in column.sample if text_values.is_number(v)]
        return 2 * len(numbers) < len(column.sample) or any(map(text_values.is_identifier, numbers))

    def sample(self, text: str) -> Sequence[str]:
        """Distinct values from the first rows, as text, without the missing ones."""
        if column := self.text_columns.get(self.column_named(text) or ""):
            return column.sample
        values = self.frame.selectExpr(f"left(CAST({self.field(text).sql} AS STRING), 200)")
        with self.guards.explained():
            return text_values.present(row[0] for row in values.limit(SAMPLE_ROWS).collect())

    def guard(self, condition: str, subject: str, problem: str, *details: str) -> str:
        """SQL that stops the job; `details` are an example's SQL and then advice."""
        return self.guards.add(Guard(self.frame, condition, subject, problem, *details))

    def _type_of(self, expression: str) -> types.DataType:
        # Beside the star an aggregate is an error, as it should be.
        return self.frame.selectExpr("*", f"coalesce({expression})").schema[-1].dataType

    def _readings(self, text: str) -> Iterator[Expression]:
        """The rewritten expression, and another to try if that does not suit the types."""

        def number(name: str) -> str:
            return self._parsed(name, self.field(name))

        first = rewrite(text, self.schema, self._typed, number)
        yield first
        if self.text_columns:
            yield rewrite(text, self.schema, partial(self._typed, whole=True), number)
        else:
            yield Expression(f"({text}\n)", first.columns)

    def _typed(self, name: str, as_text: bool = False, whole: bool = False) -> str | None:
        """SQL for a text file's column. Numbers are doubles, since a sample cannot show that no
        fraction follows; `whole` is for functions that take only integers."""
        column = self.text_columns.get(name)
        if not column:
            return None
        if as_text or isinstance(column.type, types.StringType):
            return f"nullif({text_values.trim_sql(column.sql)}, '')"
        value = self._parsed(name, Field(column.sql, types.StringType(), frozenset()))
        is_integer = whole and all(re.fullmatch(r"-?\d+", each) for each in column.sample)
        return f"CAST({value} AS {'BIGINT' if is_integer else column.type.simpleString()})"

    def _parsed(self, text: str, found: Field) -> str:
        """SQL that reads text as a double, and stops the job rather than lose a bad value."""
        column = self.text_columns.get(self.column_named(text) or "")
        style, value = (column.style, column.sql) if column else (text_values.POINT, found.sql)
        problem, advice = "with text that is not a number", "correct them, or use an expression"
        if not style:
            problem = "with a number that can be read in two ways, or in none"
            advice = "name the decimal mark with options: {decimal: ','} or {decimal: '.'}"
        unreadable = f"{text_values.number_sql(value, style, 'NULL')} IS NULL"
        trip = self.guard(unreadable, f"column {text!r}", problem, value, advice)
        return f"nanvl({text_values.number_sql(value, style, trip)}, NULL)"

    def _refuse_words(self, text: str, found: Field) -> None:
        """A column that holds no numbers at all is a wrong type, caught before the scan."""
        sample = self.sample(text)
        if sample and not any(re.search(r"\d", v) or text_values.is_truth_word(v) for v in sample):
            raise SpecError(f"{text!r} is text such as {sample[0]!r}, not a number")

    def _explain(self, text: str, cause: str) -> str:
        unresolved = re.search(r"UNRESOLVED_COLUMN.*?name `(.+?)`", cause)
        if unresolved or re.fullmatch(r"[\w ]+", text):
            name = unresolved[1] if unresolved and not re.fullmatch(r"[\w -]+", text) else text
            return f"no column {name!r}; {suggestion(name, self.schema)}"
        if "GROUP_BY" in cause:
            return f"{text!r} aggregates; write the value of one row, and use unit to roll rows up"
        return f"{text!r} is neither a column nor a valid expression: {cause}"


def label_sql(value: str, kind: types.DataType) -> str:
    """The SQL twin of `labels.as_label`. An empty label is null."""
    text = f"CAST({value} AS STRING)"
    if isinstance(kind, types.IntegralType | types.BooleanType | types.DateType):
        return text
    if isinstance(kind, types.DoubleType | types.FloatType):
        whole = f"CAST(try_cast({value} AS DECIMAL(38, 0)) AS STRING)"
        return (
            f"CASE WHEN isnan({value}) THEN NULL"
            f" WHEN {value} % 1 = 0 THEN coalesce({whole}, {text}) ELSE {text} END"
        )
    trimmed = f"nullif({text_values.trim_sql(text)}, '')"
    shortened = f"regexp_replace({trimmed}, {sql.string(WHOLE_NUMBER)}, {sql.string('$1')})"
    return f"IF(contains({text}, '.0'), {shortened}, {trimmed})"
