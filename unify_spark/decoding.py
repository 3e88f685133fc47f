"""Which encoding turns some bytes into text. Data files, specs and lists of units all ask here."""

from collections.abc import Sequence

# UTF-8, and the encodings that begin with a byte-order mark. chardet is never wrong about these.
CERTAIN = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-32")
UNICODE = (*CERTAIN, "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
# What Windows, and so Excel, writes in each part of the world.
CODE_PAGES = (
    *(f"cp{number}" for number in (874, 932, 949, *range(1250, 1258))),
    *("gb18030", "big5hkscs"),
)
# UTF-8 may follow a sample of ASCII, and the Big5 that Windows writes is cp950.
_READ_AS = {None: "utf-8", "ascii": "utf-8", "big5hkscs": "cp950"}


def detect_encoding(data: bytes, candidates: Sequence[str] = UNICODE) -> str:
    """Python's name for the likeliest candidate, or UTF-8 if none fits."""
    import chardet  # Slow to import, and a spec that is built in Python needs none of it.

    found = chardet.detect(
        data,
        max_bytes=len(data) or 1,
        include_encodings=candidates,
        no_match_encoding="utf-8",
        compat_names=False,
    )["encoding"]
    return _READ_AS.get(found) or str(found)
