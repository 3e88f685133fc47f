"""One stored table: its format version, pinned reads, and atomic replacement of a slice."""

import logging
import os
import random
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from pyspark.sql import DataFrame, SparkSession, types
from pyspark.sql import functions as F

from unify_spark.engine import sql
from unify_spark.engine.frames import with_fields
from unify_spark.engine.locations import is_catalog_schema
from unify_spark.engine.session import is_sail
from unify_spark.engine.spark_errors import SPARK_ERRORS, cause_of
from unify_spark.errors import StoreError
from unify_spark.spec.loading import is_uri
from unify_spark.tables.versions import delta_name, listed_version

FORMAT_VERSION = 4
VERSION_PROPERTY = "unify_spark.format_version"

# Reads choose files by partition alone. Statistics would slow every commit, and would keep some
# units' identifiers in the log after `forget`.
_PROPERTIES = (
    f"'{VERSION_PROPERTY}' = '{FORMAT_VERSION}', 'delta.dataSkippingNumIndexedCols' = '0', "
    "'parquet.column.statistics.enabled' = 'false', 'parquet.size.statistics.enabled' = 'false'"
)
_ATTEMPTS = 8
_ABSENT = re.compile(
    r"TABLE_OR_VIEW_NOT_FOUND|SCHEMA_NOT_FOUND|PATH_NOT_FOUND|DELTA_PATH_DOES_NOT_EXIST"
    r"|DELTA_MISSING_DELTA_TABLE|DELTA_TABLE_NOT_FOUND"
)
_LOST_A_RACE = re.compile(
    r"Concurrent|CONCURRENT|Changed|_CHANGED|ALREADY_EXISTS|NON_EMPTY_LOCATION"
)

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DeltaTable:
    spark: SparkSession
    where: str
    name: str
    partition_by: Sequence[str]
    has_dictionaries: bool = True

    @property
    def identifier(self) -> str:
        return delta_name(self._path) if self._path else f"{sql.table_name(self.where)}.{self.name}"

    @property
    def _path(self) -> str | None:
        if is_catalog_schema(self.where):
            return None
        folder = (
            self.where if is_uri(self.where) else os.path.abspath(os.path.expanduser(self.where))
        )
        return f"{folder.rstrip('/')}/{self.name}"

    def exists(self) -> bool:
        return self._format_version() is not None

    def _format_version(self) -> int | None:
        """Raises if the table is there, but is not one that this release may touch."""
        if is_sail(self.spark):
            raise StoreError(
                "Sail cannot keep the stored tables' format version; use Spark for them"
            )
        with self.explained("read"):
            try:
                listed = self.spark.sql(f"SHOW TBLPROPERTIES {self.identifier}").collect()
                properties = {row[0]: row[1] for row in listed}
                if not properties and not self.spark.table(self.identifier).columns:
                    return None  # A writer was killed before its first commit.
            except SPARK_ERRORS as error:
                if _ABSENT.search(str(error)):
                    return None
                raise
        version = properties.get(VERSION_PROPERTY, "")
        if not version.isdecimal():
            raise StoreError(f"{self._described} was not made by unify-spark; choose another place")
        if int(version) > FORMAT_VERSION:
            raise StoreError(
                f"{self._described} has format version {version}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade unify-spark"
            )
        return int(version)

    def read(self) -> DataFrame | None:
        """The table as it is now, whatever is committed later. None if there is none."""
        version = self.latest_version()
        return None if version is None else self.at(version)

    def latest_version(self) -> int | None:
        if not self.exists():
            return None
        if self._path and (listed := listed_version(self.spark, self._path)) is not None:
            return listed
        with self.explained("read"):
            return int(
                self.spark.sql(f"DESCRIBE HISTORY {self.identifier} LIMIT 1").collect()[0][0]
            )

    def at(self, version: int) -> DataFrame:
        with self.explained("read"):
            return self.spark.sql(f"SELECT * FROM {self.identifier} VERSION AS OF {version}")

    def replace(self, frame: DataFrame, predicate: str) -> None:
        """One commit. The predicate names partitions, so other experiments' writers pass by.

        Failures of the frame's own query are left as Spark raised them, for the caller to explain.
        """
        _log.info("Writing %s", self.name)
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                return self._commit(frame, predicate)
            except SPARK_ERRORS as error:
                if attempt == _ATTEMPTS or not _LOST_A_RACE.search(cause_of(error)):
                    raise
                _log.info("Writing %s again, after: %s", self.name, cause_of(error))
                time.sleep(random.uniform(0, attempt))
        return None

    def delete(self, predicate: str) -> int:
        with self.explained("write"):
            deleted = self.spark.sql(f"DELETE FROM {self.identifier} WHERE {predicate}").collect()
        return int(deleted[0][0]) if deleted else 0

    @contextmanager
    def explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except SPARK_ERRORS as error:
            raise StoreError(f"cannot {action} {self._described}: {cause_of(error)}") from error

    @property
    def _described(self) -> str:
        return f"the table {self.name} in {self.where}"

    @property
    def _properties(self) -> str:
        plain = ", 'parquet.enable.dictionary' = 'false'"
        return _PROPERTIES if self.has_dictionaries else _PROPERTIES + plain

    def _commit(self, frame: DataFrame, predicate: str) -> None:
        version = self._format_version()
        if version is None:
            self._create(frame)  # Another job may have been first, with other columns.
            version = self._format_version() or FORMAT_VERSION
        self._fitted(frame, version).writeTo(self.identifier).overwrite(F.expr(predicate))

    def _fitted(self, frame: DataFrame, version: int) -> DataFrame:
        """Upgrades the table, which only gains columns, and gives the frame all of the table's.

        The version goes first: an older release must not write to the wider table. Each step is
        one commit, and is skipped once it has been made.
        """
        alter = f"ALTER TABLE {self.identifier}"
        if version < FORMAT_VERSION:
            self.spark.sql(f"{alter} SET TBLPROPERTIES ({self._properties})").collect()
        stored = self.spark.table(self.identifier).schema
        if added := [field for field in frame.schema if field.name not in stored.names]:
            self.spark.sql(f"{alter} ADD COLUMNS ({_declared(added)})").collect()
        return with_fields(frame, [*stored, *added])

    def _create(self, like: DataFrame) -> None:
        """Empty at first: files left by a failed first write would block a later creation."""
        if is_catalog_schema(self.where):
            schema = sql.table_name(self.where)
            if not self.spark.catalog.databaseExists(schema):
                self.spark.sql(f"CREATE SCHEMA IF NOT EXISTS {schema}").collect()
        self.spark.sql(
            f"CREATE TABLE IF NOT EXISTS {self.identifier} ({_declared(like.schema)}) USING delta"
            f" PARTITIONED BY ({', '.join(self.partition_by)})"
            f" TBLPROPERTIES ({self._properties})"
        ).collect()


def _declared(fields: Iterable[types.StructField]) -> str:
    return ", ".join(f"{sql.identifier(f.name)} {f.dataType.simpleString()}" for f in fields)
