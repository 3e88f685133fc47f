"""Numbers and truth values as people write them: recognised in a sample, parsed by Spark."""

import re
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

from unify_spark.engine import sql

MISSING_WORDS = ("", "na", "n/a", "#n/a", "<na>", "null", "nan", "none", "\\n")
TRUE_WORDS = ("true", "yes")
FALSE_WORDS = ("false", "no")

_PADDING = " \t\r\n\u00a0\u202f\ufeff"
_SPACERS = " '\u00a0\u202f\u2019"


class NumberStyle(NamedTuple):
    decimal: str
    thousands: str

    @property
    def pattern(self) -> str:
        """A regular expression that Python and Java read alike."""
        group = f"[{self.thousands}{_SPACERS}]"
        whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}})"
        point = f"[{self.decimal}]"
        return f"^[-+\u2212]?(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?$"

    def reads(self, value: str) -> bool:
        return _compiled(self).match(value) is not None


@cache
def _compiled(style: NumberStyle) -> re.Pattern[str]:
    return re.compile(style.pattern)


POINT = NumberStyle(".", ",")
COMMA = NumberStyle(",", ".")


def trim(value: str) -> str:
    return value.strip(_PADDING)


def trim_sql(text: str) -> str:
    return f"btrim({text}, {sql.string(_PADDING)})"


def present(values: Iterable[str | None]) -> list[str]:
    """The distinct values that are not a way of writing "missing"."""
    trimmed = dict.fromkeys(trim(value) for value in values if value is not None)
    return [value for value in trimmed if value.lower() not in MISSING_WORDS]


def is_truth_word(value: str) -> bool:
    return value.lower() in TRUE_WORDS + FALSE_WORDS


def is_number(value: str) -> bool:
    return POINT.reads(value) or COMMA.reads(value)


def read_number(value: str, style: NumberStyle | None) -> float:
    """Raises ValueError if the value is not a number in that style."""
    if style is None:
        return float(int(value))
    removed = dict.fromkeys(map(ord, _SPACERS + style.thousands))
    return float(value.translate(removed).replace(style.decimal, ".").replace("\u2212", "-"))


def is_identifier(value: str) -> bool:
    """Digits that a double would change: with a leading zero, or too many of them."""
    return re.fullmatch(r"0[0-9]+|[0-9]{16,}", value) is not None


def evident_style(values: Iterable[str]) -> NumberStyle | None:
    """The style that reads more of the values, or None for a tie. Both read `1,234`."""
    lead = sum(POINT.reads(value) - COMMA.reads(value) for value in values)
    return POINT if lead > 0 else COMMA if lead < 0 else None


def number_sql(text: str, style: NumberStyle | None, otherwise: str, on_sail: bool = False) -> str:
    """A double; NaN for a missing value; `otherwise` for anything else.

    With no style, only numbers with neither a point nor a comma are accepted.
    """
    dropped = _SPACERS + (style.thousands if style else "")
    old, new = ("\u2212,", "-.") if style == COMMA else ("\u2212", "-")
    trimmed = f"lower({trim_sql(text)})"
    word = trimmed if on_sail else "word"
    cleaned = f"translate({word}, {sql.string(old + dropped)}, '{new}')"
    readable = f"{word} RLIKE {sql.string((style or POINT).pattern)}"
    if not style:
        readable += f" AND {word} NOT RLIKE '[.,]'"
    careful = (
        f"CASE WHEN {word} IS NULL OR {word} IN ({sql.strings(MISSING_WORDS)}) THEN double('NaN')"
        f" WHEN {word} IN ({sql.strings(TRUE_WORDS)}) THEN 1D"
        f" WHEN {word} IN ({sql.strings(FALSE_WORDS)}) THEN 0D"
        f" WHEN {word} IN ('inf', '+inf', '-inf', 'infinity', '-infinity') THEN double({word})"
        f" WHEN {readable} THEN try_cast({cleaned} AS DOUBLE) END"
    )
    if not on_sail:  # Sail cannot filter by a lambda's result.
        # A lambda trims the text once, and adds nothing to the code that Spark compiles.
        careful = f"transform(array({trimmed}), word -> {careful})[0]"
    # A plain cast is much faster than the pattern, so it is tried first on text that sorts before
    # the letters. Java would accept 12d and 5f as numbers; appending a d makes it refuse them.
    cast = f"try_cast(concat({text}, 'd') AS DOUBLE)"
    if on_sail:  # Sail refuses such a suffix by itself, but accepts -nan.
        cast = f"nanvl(try_cast({text} AS DOUBLE), NULL)"
    quick = f"CASE WHEN {text} IS NULL THEN double('NaN') WHEN {text} < ':' THEN {cast} END"
    return f"coalesce({', '.join([*[quick] * (style == POINT), careful, otherwise])})"
