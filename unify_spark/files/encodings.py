"""The encoding in which a data file is read, and how to name it to Spark and to the user."""

import codecs
import logging
from typing import NamedTuple

from unify_spark.decoding import CODE_PAGES, UNICODE, detect_encoding
from unify_spark.errors import DataError, SpecError

_log = logging.getLogger(__name__)

NAME_THE_ENCODING = "name the file's encoding, as in options: {encoding: windows-1252}"

# chardet gives these names only to a file that declares its encoding with a byte-order mark.
_DECLARED = ("utf-8-sig", "utf-16", "utf-32")
# To Java, Cp949 and Cp950 are IBM's code pages, which are not those of Windows.
_JAVA_NAMES = {
    "utf-16-le": "UTF-16LE",
    "utf-16-be": "UTF-16BE",
    "utf-32-le": "UTF-32LE",
    "utf-32-be": "UTF-32BE",
    "cp932": "windows-31j",
    "cp949": "x-windows-949",
    "cp950": "x-windows-950",
}
_PYTHON_NAMES = {"windows-31j": "cp932", "windows-874": "cp874"} | {
    f"{prefix}windows-{page}": f"cp{page}" for prefix in ("", "x-") for page in (932, 936, 949, 950)
}
_HEADER_BYTES = 32
_HIGH_BYTES = bytes(range(128, 256))


class Encoding(NamedTuple):
    """`name` is Python's, and `is_stated` says that the table's options name an encoding."""

    name: str
    is_stated: bool = False

    def decode(self, data: bytes) -> str:
        return data.decode(self.name, "replace").removeprefix("\ufeff")

    @property
    def is_guess(self) -> bool:
        """Unicode can be recognised for certain, but one code page looks much like another."""
        return not self.is_stated and not self.name.startswith("utf")

    @property
    def is_wide(self) -> bool:
        """Whether a line end is more than one byte, so that Spark cannot split the file."""
        return self.name.startswith(("utf-16", "utf-32"))

    @property
    def from_latin_1(self) -> tuple[str, str] | None:
        """Spark 4 knows few code pages, so a one-byte page is read as Latin-1 and then corrected.
        These are the arguments of that `translate`, or None for any other encoding."""
        decoder = codecs.getincrementaldecoder(self.name)("replace")
        if self.name.startswith("utf") or not all(decoder.decode(bytes([b])) for b in _HIGH_BYTES):
            return None
        return _HIGH_BYTES.decode("latin-1"), _HIGH_BYTES.decode(self.name, "replace")

    @property
    def for_spark(self) -> str:
        return "ISO-8859-1" if self.from_latin_1 else _JAVA_NAMES.get(self.name, self.name.upper())

    @property
    def hint(self) -> str:
        """The last sentence of an error that a wrong encoding could explain."""
        return f"The file was read as {self.name}; options: {{encoding: ...}} overrules that"


def file_encoding(sample: bytes, stated: str | None, path: str) -> Encoding:
    """`stated` is the table's `encoding` option."""
    detected = detect_encoding(sample, UNICODE + CODE_PAGES)
    name = _python_name(stated) if stated and detected not in _DECLARED else detected
    encoding = Encoding(name.removesuffix("-sig"), bool(stated))
    if "\0" in encoding.decode(sample[:_HEADER_BYTES]):
        raise DataError(
            f"{path} has zero bytes when it is read as {encoding.name}; if it is UTF-16 with no "
            "byte-order mark, set options: {encoding: utf-16-le} or utf-16-be"
        )
    if encoding.is_guess:
        _refuse_lines_in_utf_8(sample, encoding, path)
        _log.warning(
            "%s is not Unicode, and was read as %s by a guess; if its labels look wrong, %s",
            path,
            encoding.name,
            NAME_THE_ENCODING,
        )
    return encoding


def _python_name(stated: str) -> str:
    try:
        return codecs.lookup(_PYTHON_NAMES.get(stated.lower(), stated)).name
    except LookupError:
        raise SpecError(f"options: encoding: unknown encoding {stated!r}") from None


def _refuse_lines_in_utf_8(sample: bytes, guess: Encoding, path: str) -> None:
    """If files in two encodings were joined, one label would be counted under two spellings."""
    # A Chinese or Korean character is often a two-byte UTF-8 sequence by chance, so there only a
    # three-byte sequence is evidence.
    least = "\x80" if guess.from_latin_1 else "\u0800"
    lines = [line.decode("utf-8", "replace") for line in sample.splitlines()]
    invalid = [number for number, line in enumerate(lines, 1) if "\ufffd" in line]
    if invalid and any(line and "\ufffd" not in line and max(line) >= least for line in lines):
        raise DataError(
            f"{path}: line {invalid[0]} is not UTF-8, though other lines are; correct it, or "
            f"{NAME_THE_ENCODING}, or utf-8 to replace what cannot be read"
        )
