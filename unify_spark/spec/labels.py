"""Arm, policy and segment labels, which compare as trimmed text."""

import re
import unicodedata
from collections.abc import Collection, Iterable

# Only a whole number loses its zeros: 1.0 is 1, while 007 and version 1.10 stay as written.
WHOLE_NUMBER = r"^(-?(?:0|[1-9][0-9]*))\.0+$"
_STRAIGHT_QUOTES = str.maketrans("\u2018\u2019\u201c\u201d", "''\"\"")


def as_label(value: object) -> str:
    """The text by which a value compares."""
    if isinstance(value, bool):
        return str(value).lower()
    return re.sub(WHOLE_NUMBER, r"\1", str(value).strip())


def folded(text: str) -> str:
    """Equal for texts that differ only by case, or by how their accents are stored."""
    return unicodedata.normalize("NFC", text).casefold()


def match_label(wanted: str, found: Collection[str]) -> str:
    """The data's spelling of a label: exact, else the only one that is equal once folded."""
    if wanted in found:
        return wanted
    alike = [label for label in found if folded(label) == folded(wanted)]
    return alike[0] if len(alike) == 1 else wanted


def lookalikes(labels: Iterable[str]) -> list[list[str]]:
    """Groups of labels that differ only by case, Unicode form, quotes or a final full stop."""
    groups: dict[str, list[str]] = {}
    for label in sorted(labels):
        plain = unicodedata.normalize("NFKC", label).casefold().translate(_STRAIGHT_QUOTES)
        groups.setdefault(plain.removesuffix("."), []).append(label)
    return [group for group in groups.values() if len(group) > 1]
