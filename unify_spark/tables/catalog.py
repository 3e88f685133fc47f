"""Opens each of a run's tables once, so that all its reads of a Delta table see one version."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from pyspark.sql import DataFrame, SparkSession

from unify_spark.engine import sql
from unify_spark.engine.guards import Guards
from unify_spark.engine.locations import format_by_name, known_format, local_files, without_globbing
from unify_spark.engine.spark_errors import SPARK_ERRORS, cause_of
from unify_spark.errors import DataError, SpecError
from unify_spark.files.text_files import read_csv, read_json
from unify_spark.spec import Fact, Source
from unify_spark.tables.table import Table

TableKey = tuple[str | None, str | None, tuple[tuple[str, str], ...]]


@dataclass
class Catalog:
    """`data` stands in for a spec's source, and `facts` for fact tables of those names."""

    spark: SparkSession
    data: DataFrame | None = None
    facts: Mapping[str, DataFrame] = field(default_factory=dict)
    guards: Guards = field(default_factory=Guards)
    _tables: dict[TableKey, Table] = field(default_factory=dict)
    _versions: dict[str, int | None] = field(default_factory=dict)

    def open(
        self, source: Source, fact_name: str | None = None, words: Sequence[str] = ()
    ) -> Table:
        """The whole table, before the source's filter. `words` are the spec's names and labels,
        which can settle a text file's encoding."""
        frame = self.facts.get(fact_name or "") if isinstance(source, Fact) else self.data
        if frame is not None:
            key: TableKey = (None, fact_name, ())
            return self._tables.setdefault(key, Table(frame, self.guards))
        if not source.location:
            raise SpecError("needs a path or a table")
        key = (source.location, source.format, tuple(sorted(source.options.items())))
        if key not in self._tables:
            try:
                self._tables[key] = self._read(source, source.location, words)
            except SPARK_ERRORS as error:
                cause = cause_of(error)
                if "PATH_NOT_FOUND" in cause:
                    cause = "there is no such file or folder"
                raise DataError(f"cannot read {source.location}: {cause}") from error
        return self._tables[key]

    def versions(self, sources: Iterable[Source]) -> dict[str, int]:
        """The version read of each Delta table among these."""
        versions = {}
        for source in sources:
            version = _lowered(source).get("versionasof", self._versions.get(source.location or ""))
            if source.location and version is not None:
                versions[source.location] = int(version)
        return versions

    def _read(self, source: Source, location: str, words: Sequence[str]) -> Table:
        options = _lowered(source)
        format_name = None if source.table else known_format(source) or self._probe_format(location)
        if format_name in ("csv", "json"):
            read = read_csv if format_name == "csv" else read_json
            frame, columns = read(self.spark, location, options, self.guards, words)
            return Table(frame, self.guards, format_name, columns)
        if format_name in ("delta", None) and not {"versionasof", "timestampasof"} & set(options):
            if location not in self._versions:
                self._versions[location] = self._latest_version(source)
            if self._versions[location] is not None:
                options["versionasof"] = str(self._versions[location])
        reader = self.spark.read.options(**options)
        if format_name is None:
            frame = reader.table(location)
        else:
            path = location if format_name == "delta" else without_globbing(location)
            frame = reader.format(format_name).load(path)
        table = Table(frame, self.guards, format_name)
        table.schema  # noqa: B018  Spark Connect reports a missing table only when asked.
        return table

    def _latest_version(self, source: Source) -> int | None:
        if source.path:
            name = f"delta.{sql.identifier(source.path)}"
        else:
            name = sql.table_name(source.table or "")
        try:
            return int(self.spark.sql(f"DESCRIBE HISTORY {name} LIMIT 1").collect()[0]["version"])
        except SPARK_ERRORS:
            return None  # Not a Delta table, or absent; reading it will say which.

    def _probe_format(self, path: str) -> str:
        """Look into a folder that only Spark can list."""
        if not next(local_files(path), None):
            listing = self.spark.read.format("binaryFile").option("recursiveFileLookup", True)
            try:
                listing.load(f"{path.rstrip('/')}/_delta_log/*.json").schema  # noqa: B018
            except SPARK_ERRORS:
                files = listing.load(without_globbing(path)).select("path").limit(1).collect()
            else:
                return "delta"
            if not files:
                raise DataError(f"cannot read {path}: it holds no data files")
            if found := format_by_name(files[0][0]):
                return found
        raise SpecError(f"cannot tell the format of {path}; set format to csv, parquet or json")


def _lowered(source: Source) -> dict[str, str]:
    return {name.lower(): value for name, value in source.options.items()}
