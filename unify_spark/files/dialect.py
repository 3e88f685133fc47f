"""Finds a CSV file's delimiter, quoting and header from its first lines, without Spark."""

import csv
import io
import re
from collections import Counter
from collections.abc import Mapping
from statistics import mode
from typing import NamedTuple

from unify_spark.errors import DataError, SpecError
from unify_spark.files.text_values import is_number, is_truth_word, present, trim

DELIMITERS = ",;\t|"
_DETECTION_CHARACTERS = 20_000
_MOST_TITLE_ROWS = 30

Row = list[str]


class Dialect(NamedTuple):
    delimiter: str
    quote: str
    escape: str
    names: list[str]
    skipped: list[Row]  # titles and the header, which Spark will meet as rows
    sample: list[Row]
    has_quoted_breaks: bool


def detect_dialect(text: str, options: Mapping[str, str], is_truncated: bool) -> Dialect:
    """`options` are the table's, with names in lower case. What they state is not detected."""
    if not text.strip():
        raise DataError("the file is empty")
    quote = options.get("quote", '"')
    stated = options.get("sep") or options.get("delimiter")
    hinted = re.match(r'"?sep=(.)"?\s*?[\r\n]', text)
    delimiter = (stated or (hinted and hinted[1]) or _delimiter(text, quote)).replace("\\t", "\t")
    if len(delimiter) != 1 or len(quote) != 1:
        raise SpecError("options: sep and quote must each be one character")
    escape = options.get("escape") or _escape(text, delimiter, quote)
    lines = io.StringIO(text, newline="")
    if comment := options.get("comment"):
        lines = io.StringIO("".join(x for x in lines if not x.startswith(comment)), newline="")
    escapechar = None if escape == quote else escape
    reader = csv.reader(
        lines, delimiter=delimiter, quotechar=quote, escapechar=escapechar, skipinitialspace=True
    )
    try:
        rows = [row for row in reader if any(trim(cell) for cell in row)]
    except csv.Error as error:
        raise DataError(f"line {reader.line_num}: {error}; is a quote left open?") from None
    rows = rows[:-1] if is_truncated and len(rows) > 1 else rows
    if not rows:
        raise DataError("the file is empty")
    breaks = any("\n" in cell or "\r" in cell for row in rows for cell in row)
    if options.get("header", "true").lower() == "false":
        return Dialect(delimiter, quote, escape, _names([""] * len(rows[0])), [], rows, breaks)
    body = _header_position(rows, options.get("skip_rows")) + 1
    header = rows[body - 1]
    sample = [row for row in rows[body:] if row not in rows[:body]]
    # Some programs end each data row with a delimiter, and others only the header.
    width = mode(len(row) for row in sample) if sample else len(header)
    if not any(trim(cell) for row in [header, *sample] for cell in row[min(width, len(header)) :]):
        header = (header + [""] * width)[:width]
    return Dialect(delimiter, quote, escape, _names(header), rows[:body], sample, breaks)


def _delimiter(text: str, quote: str) -> str:
    head = text[:_DETECTION_CHARACTERS]
    if len(text) > len(head):
        head = head[: max(head.rfind("\n"), head.rfind("\r"))]
    # A delimiter must split the header too, which rules out the comma of decimal commas.
    lines = head.splitlines()
    headers = [line for line in lines[:_MOST_TITLE_ROWS] if not re.search(r"\d[,.]\d", line)]
    found = [mark for mark in DELIMITERS if any(mark in line for line in headers or lines)]
    if len(found) < 2:
        return found[0] if found else ","
    # Slow to import, and most runs read no text.
    from clevercsv.consistency import ConsistencyDetector
    from clevercsv.dialect import SimpleDialect

    candidates = [SimpleDialect(mark, quote, "") for mark in found]
    scores = ConsistencyDetector(skip=False).compute_consistency_scores(head, candidates)
    return str(max(candidates, key=lambda dialect: scores[dialect].Q or 0).delimiter)


def _escape(text: str, delimiter: str, quote: str) -> str:
    """Spreadsheets double a quote within a field, and Spark puts a backslash before it."""
    inside_field = rf"\\{re.escape(quote)}[^{re.escape(delimiter + quote)}\r\n]"
    return "\\" if re.search(inside_field, text) else quote


def _header_position(rows: list[Row], skip_rows: str | None) -> int:
    """The row that names the most columns, among the full-width ones before the first data."""
    if skip_rows is not None:
        if not skip_rows.isdecimal() or int(skip_rows) >= len(rows):
            raise SpecError(f"options: skip_rows: expected a count of rows, got {skip_rows!r}")
        return int(skip_rows)
    width = mode(len(row) for row in reversed(rows))
    best, most_names = 0, 0
    for position, row in enumerate(rows[:_MOST_TITLE_ROWS]):
        cells = present(row)
        is_wide = len(row) >= width - 1 and len(cells) + (not trim(row[0])) > min(
            width - 1, width / 2
        )
        if is_wide and most_names and any(is_number(c) or is_truth_word(c) for c in cells):
            break
        names = sum(not is_number(cell) for cell in cells) if is_wide else 0
        if names > most_names:
            best, most_names = position, names
        if len(row) >= width and len(cells) + (not trim(row[0])) >= width and names:
            break
    return best


def _names(header: Row) -> list[str]:
    """As in Spark, an unnamed column is `_c0`, and a repeated name gains its position."""
    names = [" ".join(trim(cell).split()) or f"_c{i}" for i, cell in enumerate(header)]
    counts = Counter(name.casefold() for name in names)
    return [name if counts[name.casefold()] == 1 else f"{name}{i}" for i, name in enumerate(names)]
