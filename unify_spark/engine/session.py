"""Finds a Spark session, or starts a local one. The only module that may go beyond Connect."""

import atexit
import contextlib
import importlib.metadata
import importlib.util
import logging
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from unify_spark.engine.locations import is_catalog_schema, may_be_delta
from unify_spark.errors import SetupError
from unify_spark.spec import Source

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

WIDE_CODE_SETTING = "spark.unify.wideCode"

_DELTA_SETTINGS = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}
_LOCAL_SETTINGS = {
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.session.timeZone": "UTC",
    "spark.databricks.delta.snapshotPartitions": "1",
    # Branches of the same shape then share one class, which the JVM compiles once.
    "spark.sql.codegen.useIdInClassName": "false",
    WIDE_CODE_SETTING: "true",
    # On a local disk, fewer tasks and plain reads are quicker.
    "spark.sql.files.maxPartitionBytes": "512m",
    "spark.hadoop.parquet.hadoop.vectored.io.enabled": "false",
    "spark.sql.legacy.javaCharsets": "true",
}
# By default the JVM only interprets a long generated method. And inlining dozens of sums into one
# method takes it longer to compile than it saves.
_JVM_OPTIONS = (
    "-XX:+UseParallelGC -XX:-DontCompileHugeMethods -XX:CompileCommand=quiet"
    " -XX:CompileCommand=dontinline,*::hashAgg_doAggregate_*"
    " -Dderby.stream.error.field=java.lang.System.err"
)


def session_for(sources: Iterable[Source] = (), where: str | None = None) -> "SparkSession":
    """The session that is already there, or a new one with only the jars that the work needs."""
    _require("pyspark", "spark")
    from pyspark.sql import SparkSession

    if active := SparkSession.getActiveSession():
        return active
    if {"DATABRICKS_RUNTIME_VERSION", "SPARK_REMOTE"} & set(os.environ):
        return SparkSession.builder.getOrCreate()
    tables = [source for source in sources if source.location]
    delta = where is not None or any(map(may_be_delta, tables))
    hive = any(table.table for table in tables) or is_catalog_schema(where or "")
    if "PYSPARK_GATEWAY_PORT" in os.environ:
        return _submitted_session(hive)
    return local_session(delta=delta, hive=hive)


def local_session(
    *, delta: bool = False, hive: bool = False, settings: Mapping[str, str] | None = None
) -> "SparkSession":
    """Start Spark on this machine.

    `delta` loads Delta's jars, which the first such start downloads. `hive` keeps catalog tables
    in a metastore under the working directory. `settings` are Spark's, and win over the defaults.
    """
    _require("pyspark", "spark")
    _require_java()
    from pyspark.sql import SparkSession

    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    chosen = _LOCAL_SETTINGS | {
        "spark.master": "local[*]",
        "spark.driver.memory": os.environ.get("SPARK_DRIVER_MEMORY", "2g"),
        "spark.driver.extraJavaOptions": _JVM_OPTIONS,
        "spark.sql.shuffle.partitions": str(2 * (os.cpu_count() or 1)),
    }
    if delta:
        chosen |= _DELTA_SETTINGS | {"spark.jars.packages": delta_package()}
    if hive:
        chosen["spark.sql.catalogImplementation"] = "hive"
    builder = SparkSession.builder.appName("unify-spark").config(map={**chosen, **(settings or {})})
    with _java_output() as log:
        try:
            spark = builder.getOrCreate()
        except Exception as error:
            raise SetupError(f"Spark did not start: {_start_failure(log) or error}") from error
    if not _is_verbose():
        spark.sparkContext.setLogLevel("OFF")
        # PySpark 4 prints each failed query as a line of JSON, beside raising it.
        for name in ("SQLQueryContextLogger", "DataFrameQueryContextLogger"):
            _silence(name)
    return spark


def remote_session(url: str) -> "SparkSession":
    """A session on a Spark Connect server."""
    for module in ("pyspark", "grpc", "pyarrow", "pandas"):
        _require(module, "connect")
    if not url.startswith("sc://"):
        raise SetupError(f"--remote takes a URL such as sc://host:15002, not {url!r}")
    import grpc
    from pyspark.sql import SparkSession
    from pyspark.sql.connect import client

    builder_type: Any = getattr(client, "DefaultChannelBuilder", client.ChannelBuilder)
    builder = builder_type(url)
    try:
        # Spark's own client would retry for ten minutes without a word.
        with builder.toChannel() as channel:
            grpc.channel_ready_future(channel).result(timeout=20)
    except grpc.FutureTimeoutError:
        raise SetupError(f"no Spark Connect server answers at {builder.endpoint}") from None
    return SparkSession.builder.remote(url).getOrCreate()


def sail_session() -> "SparkSession":
    """A session on Sail, started within this process. It needs no Java."""
    _require("pysail", "sail")
    os.environ.setdefault("RUST_LOG", "info" if _is_verbose() else "off")
    from pysail.spark import SparkConnectServer

    server = SparkConnectServer("127.0.0.1")
    server.start(background=True)
    spark = remote_session("sc://{}:{}".format(*server.listening_address))
    atexit.register(server.stop)
    atexit.register(spark.stop)
    return spark


def is_sail(spark: "SparkSession") -> bool:
    """Spark's own version() ends with a commit hash, and Sail's does not."""
    is_connect = ".connect." in type(spark).__module__
    return is_connect and " " not in spark.sql("SELECT version()").collect()[0][0]


def delta_package() -> str:
    """The Maven coordinates of the Delta jars that suit the installed pyspark and delta-spark."""
    _require("delta", "spark")
    import pyspark

    delta = importlib.metadata.version("delta-spark")
    spark = ".".join(pyspark.__version__.split(".")[:2])
    if delta.startswith("3."):
        return f"io.delta:delta-spark_2.12:{delta}"
    return f"io.delta:delta-spark{'' if delta.startswith('4.0.') else f'_{spark}'}_2.13:{delta}"


def task_progress() -> tuple[int, int] | None:
    """Finished and total tasks of the running stages, where the session can tell."""
    context = getattr(getattr(sys.modules.get("pyspark"), "SparkContext", None), _CONTEXT, None)
    if context is None:
        return None
    tracker = context.statusTracker()
    stages = [info for i in tracker.getActiveStageIds() if (info := tracker.getStageInfo(i))]
    return sum(s.numCompletedTasks for s in stages), sum(s.numTasks for s in stages)


_CONTEXT = "_active_spark_context"


def _submitted_session(hive: bool) -> "SparkSession":
    """Under spark-submit the command line decides; only what it leaves unset is filled in."""
    from pyspark import SparkConf, SparkContext
    from pyspark.sql import SparkSession

    SparkContext._ensure_initialized()
    given = SparkConf()
    defaults = {"spark.sql.catalogImplementation": "hive"} if hive else {}
    jars = " ".join(given.get(name, "") or "" for name in ("spark.jars", "spark.jars.packages"))
    if "delta-spark" in jars:
        defaults |= _DELTA_SETTINGS
    unset = {name: value for name, value in defaults.items() if not given.contains(name)}
    return SparkSession.builder.config(map={**unset}).getOrCreate()


def _require(module: str, extra: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise SetupError(f"{module} is not installed; run: pip install 'unify-spark[{extra}]'")


def _require_java() -> None:
    home = os.environ.get("JAVA_HOME")
    if not shutil.which("java", path=str(Path(home, "bin")) if home else None):
        place = f"in JAVA_HOME ({home})" if home else "on the PATH"
        raise SetupError(f"Java was not found {place}; install Java 17, such as openjdk-17-jre")


def _is_verbose() -> bool:
    return logging.getLogger("unify_spark").isEnabledFor(logging.DEBUG)


def _silence(name: str) -> None:
    with contextlib.suppress(ImportError):
        from pyspark.logger import PySparkLogger

        PySparkLogger.getLogger(name).disabled = True


@contextlib.contextmanager
def _java_output() -> Iterator[IO[bytes]]:
    """The JVM keeps the descriptors that it starts with. Ivy writes to standard output, which
    belongs to the results, so both go to a scratch file, or to standard error if verbose."""
    with tempfile.TemporaryFile() as log:
        sys.stdout.flush()
        sys.stderr.flush()
        saved = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
        try:
            for descriptor in saved:
                os.dup2(saved[2] if _is_verbose() else log.fileno(), descriptor)
            yield log
        finally:
            for descriptor, original in saved.items():
                os.dup2(original, descriptor)
                os.close(original)


def _start_failure(log: IO[bytes]) -> str:
    log.seek(0)
    text = log.read().decode(errors="replace")
    if "unresolved dependency" in text:
        return f"{delta_package()} could not be downloaded; the first run with Delta needs Maven"
    if "UnsupportedClassVersionError" in text:
        return "this Java is too old; install Java 17"
    causes = re.findall(r"^.*(?:Error|Exception|Invalid).*$", text, re.MULTILINE)
    return causes[-1].strip() if causes else ""
