"""JSON and CSV."""

import csv
import io
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from unify_spark.records.results import as_dict, column_names
from unify_spark.report.text import printable

_PLAIN_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


def as_json(tables: Mapping[str, Sequence[Any]]) -> str:
    """Strict JSON: a value that does not exist is null, never NaN."""
    content = {name: [as_dict(record) for record in records] for name, records in tables.items()}
    return json.dumps(content, allow_nan=False, default=str)


def as_csv(records: Sequence[Any], record_type: type) -> str:
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    writer.writerow(column_names(record_type))
    writer.writerows(map(_inert, as_dict(record).values()) for record in records)
    return output.getvalue().removesuffix("\n")


def _inert(value: object) -> object:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    if not isinstance(value, str):
        return value
    is_formula = value.lstrip().startswith(("=", "+", "-", "@")) and not _PLAIN_NUMBER.fullmatch(
        value
    )
    return "'" * is_formula + printable(value)
