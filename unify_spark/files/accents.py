"""An accent may be part of its letter or, as macOS stores it, a character of its own."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence

from pyspark.sql import DataFrame

from unify_spark.engine import sql

WORD = re.compile(r"[A-Za-z\x80-\U0010ffff]+")


def respellings(text: str, words: Sequence[str]) -> dict[str, str]:
    """From the text's form of each word to the spec's, where they look alike but differ."""
    wanted = set(WORD.findall(" ".join(words)))
    return {
        other: word
        for word in sorted(wanted, key=lambda word: (-len(word), word))
        for other in (unicodedata.normalize("NFC", word), unicodedata.normalize("NFD", word))
        if other not in wanted and other in text
    }


def respelled(text: str, changes: Mapping[str, str]) -> str:
    for old, new in changes.items():
        text = text.replace(old, new)
    return text


def respelled_columns(
    frame: DataFrame, names: Collection[str], changes: Mapping[str, str]
) -> DataFrame:
    def column(name: str) -> str:
        value = sql.identifier(name)
        for pair in changes.items() if name in names else ():
            value = f"replace({value}, {sql.strings(pair)})"
        return f"{value} AS {sql.identifier(name)}"

    return frame.selectExpr(*map(column, frame.columns)) if changes else frame
