"""Which legacy code page a text is in. A wrong guess can misspell a label, but merges no two.

Detectors are made for prose, and a table has only a few words. So the spec's own words come first,
and then whether the text is made of a language's everyday characters.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from unify_spark.files.accents import WORD

_WINDOWS = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257)]
# Chosen only on the evidence of the spec's words.
_RARE = ["cp874", "cp1258", "mac-roman", "cp850", "cp852", "cp866", "koi8-r", "iso8859-2", "euc_jp"]
# The two-byte codes of punctuation, of syllables and of the first level of ideographs.
_EVERYDAY = {
    "cp932": [(0x8140, 0x8396), (0x8740, 0x9872)],
    "cp949": [(0xA1A1, 0xA1FE), (0xA3A1, 0xA3FE), (0xB0A1, 0xC8FE)],
    "gb18030": [(0xA1A1, 0xA1FE), (0xA3A1, 0xA3FE), (0xB0A1, 0xD7F9)],
    "cp950": [(0xA140, 0xC67E)],
}
_LEAST_EVERYDAY_SHARE = 0.75
_MOST_WORDS = 2000


class Guess(NamedTuple):
    page: str
    is_settled: bool


def guess_code_page(lines: bytes, words: Sequence[str]) -> Guess:
    # Each word counts once. No second byte of a character is below @.
    runs = dict.fromkeys(re.findall(rb"[@-\xff]+", lines))
    data = b" ".join(run for run in runs if not run.isascii())
    pages = [*_EVERYDAY, *_WINDOWS, *_RARE]
    found = {page: words_found(data, page, words) for page in pages}
    most = max(found.values())
    pages = [page for page in pages if found[page] == most]
    if most and len({data.decode(page, "replace") for page in pages}) == 1:
        return Guess(pages[0], True)
    shares = {page: _everyday_share(data, page) for page in pages}
    # Russian or Greek capitals pair up into everyday characters too.
    are_capitals = not re.search(rb"[\x80-\xbf\xe0-\xff]", data)
    if (best := max(shares.values())) >= _LEAST_EVERYDAY_SHARE and not are_capitals:
        return Guess(_east_asian(data, [page for page in pages if shares[page] == best]), False)
    windows = [page for page in pages if page in _WINDOWS]
    return Guess(_european(lines, windows) if windows else pages[0], False)


def words_found(data: bytes, encoding: str, words: Sequence[str]) -> int:
    """How many of the non-ASCII words among these the text has, if it is in that encoding."""
    wanted = _foreign_words(" ".join(words))
    if not wanted:
        return 0
    present = _foreign_words(data.decode(encoding, "replace"))
    joined = " ".join(present)
    # One character turns up within a longer word by chance.
    return sum(word in (joined if len(word) > 1 else present) for word in wanted)


def fits(data: bytes, page: str) -> bool:
    """Whether this is everyday Japanese, Chinese or Korean."""
    return _everyday_share(data, page) >= _LEAST_EVERYDAY_SHARE


def _everyday_share(data: bytes, page: str) -> float:
    if page not in _EVERYDAY:
        return 0
    words = [
        w for w in dict.fromkeys(WORD.findall(data.decode(page, "replace"))) if not w.isascii()
    ]
    words = words[:_MOST_WORDS]
    codes = [c.encode(page, "replace") for word in words for c in word if not c.isascii()]
    if not any(_is_no_accident(word, page) for word in words):
        return 0
    everyday = sum(_is_everyday(code, page) for code in codes)
    if page == "cp932" and everyday:  # Alone, half-width kana are what other pages look like.
        everyday += sum(b"\xa1" <= code <= b"\xdf" and len(code) == 1 for code in codes)
    return everyday / len(codes)


def _is_no_accident(word: str, page: str) -> bool:
    """An accent or an apostrophe joins the next letter into one character, but seldom more."""
    return bool(re.search(r"[^\x00-\x7f]{2}", word)) or min(word.encode(page, "replace")) > 0x7F


def _is_everyday(code: bytes, page: str) -> bool:
    if len(code) != 2 or (page in ("cp949", "gb18030") and code[1] < 0xA1):
        return False
    return any(first <= int.from_bytes(code) <= last for first, last in _EVERYDAY[page])


def _foreign_words(text: str) -> set[str]:
    words = set(WORD.findall(text))
    return {unicodedata.normalize("NFC", w).casefold() for w in words if not w.isascii()}


def _east_asian(data: bytes, pages: Sequence[str]) -> str:
    if len(pages) == 1:
        return pages[0]
    import chardet

    names = {"big5hkscs" if page == "cp950" else page: page for page in pages}
    first = next(iter(names))
    found = chardet.detect(
        data, include_encodings=list(names), no_match_encoding=first, compat_names=False
    )
    return names.get(found["encoding"] or first, pages[0])


def _european(data: bytes, pages: list[str]) -> str:
    from charset_normalizer import from_bytes

    matches = from_bytes(data.replace(b"\n", b" ")[:20_000], cp_isolation=pages)
    best = matches.best()
    western = next((match for match in matches if pages[0] in match.could_be_from_charset), None)
    return pages[0] if not best or (western and western.chaos <= best.chaos) else best.encoding
