"""Single files, such as specs and reports, at a local path or at any URI that Spark reaches."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from unify_spark.engine import session
from unify_spark.errors import UnifySparkError
from unify_spark.spec.paths import is_uri, plain_path

if TYPE_CHECKING:
    from unify_spark.engine.connect_files import ConnectFiles
    from unify_spark.engine.hadoop_files import HadoopFiles


class SparkStorage:
    """Spark is looked for only when a URI is met."""

    def read(self, uri: str, most_bytes: int) -> bytes:
        with _files() as files:
            return files.read(uri, most_bytes)

    def names_in(self, uri: str) -> list[str] | None:
        with _files() as files:
            return files.names_in(uri)


def exists(place: str) -> bool:
    path = plain_path(place)
    if not is_uri(path):
        return os.path.lexists(path)
    try:
        with _files() as files:
            return files.exists(path)
    except OSError as error:
        raise UnifySparkError(f"cannot reach {place}: {error}") from None


def write_file(place: str, content: str) -> None:
    """Whole or not at all, so that a failure leaves yesterday's file as it was."""
    path = plain_path(place)
    try:
        if is_uri(path):
            with _files() as files:
                files.write(path, content.encode())
        else:
            _write_local(Path(path).absolute(), content)
    except OSError as error:
        raise UnifySparkError(f"cannot write {place}: {error.strerror or error}") from None


def _write_local(target: Path, content: str) -> None:
    draft = target.parent / f".unify-spark-{uuid.uuid4().hex}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        draft.write_text(content, encoding="utf-8")
        draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def _files() -> Iterator["HadoopFiles | ConnectFiles"]:
    settings = session.hadoop_settings()
    from unify_spark.engine.connect_files import ConnectFiles
    from unify_spark.engine.hadoop_files import HadoopFiles
    from unify_spark.engine.spark_errors import SPARK_ERRORS, cause_of

    try:
        yield ConnectFiles(session.session_for()) if settings is None else HadoopFiles(settings)
    except SPARK_ERRORS as error:
        raise OSError(cause_of(error)) from error
