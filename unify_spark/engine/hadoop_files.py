"""Single files through the Hadoop file systems of a classic session, with its credentials."""

import uuid
from typing import Any

from unify_spark.engine import jvm


class HadoopFiles:
    def __init__(self, settings: Any) -> None:
        self._settings = settings
        self._path = jvm.classes().org.apache.hadoop.fs.Path

    def exists(self, uri: str) -> bool:
        system, path = self._locate(uri)
        return system.exists(path)

    def read(self, uri: str, most_bytes: int) -> bytes:
        system, path = self._locate(uri)
        if not system.isFile(path):
            raise OSError("it is a folder" if system.exists(path) else "there is no such file")
        size = min(system.getFileStatus(path).getLen(), most_bytes)
        stream = system.open(path)
        try:
            return bytes(jvm.classes().org.apache.commons.io.IOUtils.readFully(stream, size))
        finally:
            stream.close()

    def names_in(self, uri: str) -> list[str] | None:
        system, path = self._locate(uri)
        if not system.isDirectory(path):
            return None
        return [entry.getPath().getName() for entry in system.listStatus(path) if entry.isFile()]

    def write(self, uri: str, content: bytes) -> None:
        system, target = self._locate(uri)
        if system.isDirectory(target):
            raise OSError("it is a folder")
        draft, old = (
            self._path(target.getParent(), f".unify-spark-{uuid.uuid4().hex}") for _ in range(2)
        )
        try:
            stream = system.create(draft)
            try:
                stream.write(content)
            finally:
                stream.close()
            # Hadoop renames nothing onto a file that exists.
            moved_aside = system.exists(target) and system.rename(target, old)
            if not system.rename(draft, target):
                if moved_aside:
                    system.rename(old, target)
                raise OSError("the file system refused to rename the finished file")
            system.delete(old, False)
        finally:
            system.delete(draft, False)

    def _locate(self, uri: str) -> tuple[Any, Any]:
        path = self._path(uri)
        return path.getFileSystem(self._settings), path
