"""Local paths and URIs, and how one file names another."""

import os
import posixpath
import re
from typing import Protocol
from urllib.parse import unquote

_ROOT = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:(?://[^/]*|(?=/))")


class Storage(Protocol):
    """The files at URIs, which only Spark can reach. Both methods raise OSError."""

    def read(self, uri: str, most_bytes: int) -> bytes: ...

    def names_in(self, uri: str) -> list[str] | None:
        """The names of a folder's files, or None if this is no folder."""


def is_uri(path: str) -> bool:
    return _ROOT.match(path) is not None


def plain_path(path: str) -> str:
    """A `file:` URI as a local path, and `~` expanded. Any other URI stays as it is."""
    local = re.fullmatch(r"(?i)file:(?://(?:localhost)?|(?!//))(/.*)", path)
    if not local:
        return os.path.expanduser(path)
    # Hadoop writes such URIs with no escapes, and Python with them.
    return local[1] if os.path.lexists(local[1]) else unquote(local[1])


def folder_of(path: str) -> str:
    return joined(path, "..")


def joined(folder: str, path: str) -> str:
    """Where `path` leads from `folder`. A URI or an absolute path leads to itself."""
    path = os.path.expanduser(path)
    if is_uri(path):
        return path
    root, inner = _split(folder)
    if root and not os.path.isabs(path):
        return root + posixpath.normpath(posixpath.join(inner, path))
    return os.path.abspath(os.path.join(folder, path))


def relative_to(folder: str, path: str) -> str:
    """The inverse of `joined`. A path on another file system stays as it is."""
    (root, start), (own_root, inner) = _split(folder), _split(path)
    if root != own_root:
        return path
    relative = os.path.relpath(inner, start)
    return f"./{relative}" if relative.startswith("~") or is_uri(relative) else relative


def _split(path: str) -> tuple[str, str]:
    root = _ROOT.match(path)
    return (root[0], path[root.end() :] or "/") if root else ("", path)
