"""Keeps the way in which a text file stores its letters from changing a figure.

Suppose a filter says `city != 'Plzeň'`. A wrong guess at the file's code page turns that city into
`Plzeò`, and macOS may store its last letter as an `n` and an accent. Either way the filter would
keep the rows without a word.
"""

import itertools
import re
import unicodedata

from unify_spark.engine import sql
from unify_spark.errors import SpecError
from unify_spark.files.encodings import NAME_THE_ENCODING, Encoding
from unify_spark.spec.labels import folded
from unify_spark.tables import functions
from unify_spark.tables.tokens import tokens_of

_WORD = re.compile(r"[A-Za-z\x80-\U0010ffff]+")
_ESCAPED_CHARACTER = re.compile(r"\\[uU][0-9A-Fa-f]{4}")


def quoted_words(expression: str) -> list[str]:
    """The words in its string literals that are not plain ASCII, the longest first."""
    literals = " ".join(token.text for token in tokens_of(expression) if token.kind == "string")
    words = {word for word in _WORD.findall(literals) if not word.isascii()}
    return sorted(words, key=lambda word: (-len(word), word))


def reads_characters(expression: str) -> bool:
    """Whether it looks at the characters within a text, as a hash or a length does."""
    tokens = tokens_of(expression)
    return bool(_ESCAPED_CHARACTER.search(expression)) or any(
        functions.READS_CHARACTERS.fullmatch(token.key)
        and (token.key in ("rlike", "regexp") or following.key == "(")
        for token, following in itertools.pairwise(tokens)
    )


def refuse_unseen_words(expression: str, encoding: Encoding, sample_text: str) -> None:
    """A word that the decoded sample holds is one that the guess spells correctly."""
    for word in quoted_words(expression) if encoding.is_guess else ():
        if folded(word) not in folded(sample_text):
            raise SpecError(
                f"{word!r} is not in the file's first rows when they are read as {encoding.name}, "
                f"which is a guess and may misspell it; {NAME_THE_ENCODING}"
            )


def with_accents_as_in(expression: str, value: str) -> str:
    """SQL for `value` in which the expression's words store their accents as it does."""
    words = quoted_words(expression)
    for word in words:
        for other in (unicodedata.normalize("NFC", word), unicodedata.normalize("NFD", word)):
            if other not in words:
                value = f"replace({value}, {sql.strings([other, word])})"
    return value
