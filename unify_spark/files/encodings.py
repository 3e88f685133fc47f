"""The character encoding of a text file."""

import codecs
import logging
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from unify_spark.errors import DataError, SpecError

_log = logging.getLogger(__name__)

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WINDOWS_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257)]
_JAVA_NAMES = {"utf-16-le": "UTF-16LE", "utf-16-be": "UTF-16BE", "cp932": "windows-31j"}
_HIGH_BYTES = bytes(range(128, 256))


class Encoding(NamedTuple):
    name: str

    def decode(self, data: bytes) -> str:
        return data.decode(self.name, "replace").removeprefix("\ufeff")

    @property
    def is_wide(self) -> bool:
        """Whether a line end is more than one byte, so that Spark cannot split the file."""
        return self.name.startswith(("utf-16", "utf-32"))

    @property
    def translation(self) -> tuple[str, str] | None:
        """Spark 4 knows few code pages, so one-byte ones are read as Latin-1 and then mapped."""
        decoder = codecs.getincrementaldecoder(self.name)("replace")
        if self.name.startswith("utf") or not all(decoder.decode(bytes([b])) for b in _HIGH_BYTES):
            return None
        return _HIGH_BYTES.decode("latin-1"), _HIGH_BYTES.decode(self.name, "replace")

    @property
    def for_spark(self) -> str:
        return "ISO-8859-1" if self.translation else _JAVA_NAMES.get(self.name, self.name.upper())


def detect_encoding(data: bytes, stated: str | None, path: str) -> Encoding:
    if marked := next((name for mark, name in _MARKS.items() if data.startswith(mark)), None):
        return Encoding(marked)
    if stated:
        try:
            return Encoding(codecs.lookup(stated).name.removesuffix("-sig"))
        except LookupError:
            raise SpecError(f"options: encoding: unknown encoding {stated!r}") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DataError(f"{path} is a workbook or a zip archive; save or extract it as CSV")
    if data.startswith(b"\x1f\x8b"):
        raise DataError(f"{path} is compressed with gzip; add .gz to its name")
    if data.count(0) > len(data) // 5:
        return Encoding("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError:
        non_ascii = {n: line for n, line in enumerate(data.splitlines(), 1) if not line.isascii()}
        _refuse_mixed_encodings(non_ascii, path)
        page = _likeliest_code_page(non_ascii.values())
        _log.warning(
            "%s is not UTF-8 and was read as %s; if its labels look wrong, "
            "name its code page with options: {encoding: ...}",
            path,
            page,
        )
        return Encoding(page)
    return Encoding("utf-8")


def _refuse_mixed_encodings(lines: Mapping[int, bytes], path: str) -> None:
    """Read as a code page, the lines that are UTF-8 would have their labels garbled."""
    invalid = [n for n, line in lines.items() if line.decode("utf-8", "ignore").encode() != line]
    # A code page's text is valid UTF-8 only by a rare accident.
    if len(invalid) < 0.9 * len(lines):
        raise DataError(
            f"{path}: line {invalid[0]} is not UTF-8, though other lines are; correct it, or set "
            "options: {encoding: utf-8} to replace what cannot be read"
        )


def _likeliest_code_page(lines: Iterable[bytes]) -> str:
    """A wrong guess can misspell a label, but merges no two labels."""
    from charset_normalizer import from_bytes

    words = b" ".join(lines)[:20_000]
    matches = from_bytes(words, cp_isolation=_WINDOWS_PAGES)
    best = matches.best()
    western = next((match for match in matches if "cp1252" in match.could_be_from_charset), None)
    return "cp1252" if not best or (western and western.chaos <= best.chaos) else best.encoding
