"""The character encoding of a text file."""

import codecs
import logging
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from unify_spark.errors import DataError, SpecError
from unify_spark.files import code_pages
from unify_spark.files.archives import NOT_LOCAL, ZIP_MARKS

_log = logging.getLogger(__name__)

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# To Java, Cp949 and Cp950 are IBM's code pages, which are not those of Windows.
_JAVA_NAMES = {
    "utf-16-le": "UTF-16LE",
    "utf-16-be": "UTF-16BE",
    "cp932": "windows-31j",
    "cp949": "x-windows-949",
    "cp950": "x-windows-950",
}
_PYTHON_NAMES = {"windows-31j": "cp932", "windows-874": "cp874"} | {
    f"{prefix}windows-{page}": f"cp{page}" for prefix in ("", "x-") for page in (932, 936, 949, 950)
}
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


def detect_encoding(data: bytes, stated: str | None, path: str, words: Sequence[str]) -> Encoding:
    """`words` are likely to be in the text, and settle a doubtful code page."""
    if marked := next((name for mark, name in _MARKS.items() if data.startswith(mark)), None):
        return Encoding(marked)
    if stated:
        try:
            known = codecs.lookup(_PYTHON_NAMES.get(stated.lower(), stated))
            return Encoding(known.name.removesuffix("-sig"))
        except LookupError:
            raise SpecError(f"options: encoding: unknown encoding {stated!r}") from None
    if data.startswith(ZIP_MARKS):
        raise DataError(f"{path} {NOT_LOCAL}")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{path} is a workbook; save it as CSV")
    if data.startswith(b"\x1f\x8b"):
        raise DataError(f"{path} is compressed with gzip; add .gz to its name")
    if data.count(0) > len(data) // 5:
        return Encoding("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError:
        non_ascii = {n: line for n, line in enumerate(data.splitlines(), 1) if not line.isascii()}
        page, is_settled = code_pages.guess_code_page(b"\n".join(non_ascii.values()), words)
        _refuse_mixed_encodings(non_ascii, page, path, words)
        if not is_settled:
            _log.warning(
                "%s is not UTF-8 and was read as %s; if its labels look wrong, "
                "name its code page with options: {encoding: ...}",
                path,
                page,
            )
        return Encoding(page)
    return Encoding("utf-8")


def _refuse_mixed_encodings(
    lines: Mapping[int, bytes], page: str, path: str, words: Sequence[str]
) -> None:
    """Read as a code page, the lines that are UTF-8 would have their labels garbled."""
    invalid = {n: s for n, s in lines.items() if s.decode("utf-8", "ignore").encode() != s}
    valid = b"\n".join(line for number, line in lines.items() if number not in invalid)
    # A European text is valid UTF-8 only by a rare accident, but a short Chinese label often is.
    is_accident = (
        len(invalid) >= 0.9 * len(lines)
        or code_pages.words_found(valid, page, words)
        or all(code_pages.fits(part, page) for part in (valid, b"\n".join(invalid.values())))
    )
    if not is_accident or code_pages.words_found(valid, "utf-8", words):
        raise DataError(
            f"{path}: line {min(invalid)} is not UTF-8, though other lines are; correct it, or set "
            "options: {encoding: utf-8} to replace what cannot be read"
        )
