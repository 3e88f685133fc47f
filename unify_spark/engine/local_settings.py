"""The settings of a session that is started on this machine."""

import os
from collections.abc import Iterable
from pathlib import Path

from unify_spark.engine.locations import local_files
from unify_spark.spec import Source

WIDE_CODE_SETTING = "spark.unify.wideCode"

_SPARK = {
    "spark.master": "local[*]",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.ui.explainMode": "simple",  # Spark describes each plan, even with no UI to show it.
    "spark.sql.session.timeZone": "UTC",
    "spark.databricks.delta.snapshotPartitions": "1",
    # Branches of the same shape then share one class, which the JVM compiles once.
    "spark.sql.codegen.useIdInClassName": "false",
    "spark.sql.codegen.cache.maxEntries": "500",  # A night has about 200 classes.
    WIDE_CODE_SETTING: "true",
    # On a local disk, fewer tasks and plain reads are quicker.
    "spark.sql.files.maxPartitionBytes": "512m",
    "spark.hadoop.parquet.hadoop.vectored.io.enabled": "false",
    "spark.sql.legacy.javaCharsets": "true",
}
# These plan and ship queries, and never see a row. Optimising them would take half of the
# optimising compiler's time, while the code that does see rows waits its turn.
_PLANNING_CODE = (
    "org/codehaus/*",
    "org/apache/hadoop/conf/*",
    "org/apache/hadoop/io/WritableUtils",
    "org/antlr/*",
    "org/apache/xbean/*",
    "org/apache/spark/sql/catalyst/analysis/*",
    "org/apache/spark/sql/catalyst/expressions/codegen/Block*",
    "org/apache/spark/sql/catalyst/expressions/codegen/Code*",
    "org/apache/spark/sql/catalyst/expressions/codegen/Generate*",
    "org/apache/spark/sql/catalyst/optimizer/*",
    "org/apache/spark/sql/catalyst/parser/*",
    "org/apache/spark/sql/catalyst/plans/*",
    "org/apache/spark/sql/catalyst/trees/*",
    "com/sun/org/*",
    "net/razorvine/*",
    "java/io/Object*",
    "java/lang/invoke/*",
    "java/lang/reflect/*",
    "java/net/*",
    "java/util/jar/*",
    "jdk/internal/loader/*",
    "jdk/internal/org/*",
    "jdk/internal/reflect/*",
    "scala/collection/generic/DefaultSerializationProxy",
    "scala/reflect/internal/*",
    "scala/reflect/runtime/*",
)
_JVM = (
    "-XX:+UseParallelGC",
    # Room to start in, or loading Spark's classes sets off full collections.
    "-XX:MetaspaceSize=256m",
    "-XX:InitialRAMPercentage=5",
    "-XX:CompileCommand=quiet",
    # By default the JVM only interprets a long generated method. And inlining dozens of sums into
    # one method takes it longer to compile than it saves.
    "-XX:-DontCompileHugeMethods",
    "-XX:CompileCommand=dontinline,*::hashAgg_doAggregate_*",
    *(f"-XX:CompileCommand=MaxNodeLimit,{classes}.*,1000" for classes in _PLANNING_CODE),
    "-XX:CompileCommand=MaxNodeLimit,org/apache/hadoop/io/Text.*String,1000",
    # Code that sees rows soon runs this often, and most other code never does.
    "-XX:Tier4InvocationThreshold=100000",
    "-XX:Tier4CompileThreshold=200000",
    "-XX:Tier4BackEdgeThreshold=200000",
    "-Dderby.stream.error.field=java.lang.System.err",
)
_FOR_A_BRIEF_JOB = ("-XX:TieredStopAtLevel=1", "-XX:ReservedCodeCacheSize=240m")
_SMALL_BYTES = 16 * 2**20
_HUGE_PAGES = Path("/sys/kernel/mm/transparent_hugepage/enabled")


def local_defaults(is_brief: bool = False) -> dict[str, str]:
    """A brief job is over before the optimising compiler has paid for itself."""
    options = _JVM + _FOR_A_BRIEF_JOB * is_brief + _memory_options()
    return _SPARK | {
        "spark.driver.memory": os.environ.get("SPARK_DRIVER_MEMORY", "2g"),
        "spark.driver.extraJavaOptions": " ".join(options),
        "spark.sql.shuffle.partitions": str(2 * (os.cpu_count() or 1)),
    }


def _memory_options() -> tuple[str, ...]:
    """Huge pages speed up hash tables. Where the system has none, the JVM would print a warning."""
    try:
        return () if "[never]" in _HUGE_PAGES.read_text() else ("-XX:+UseTransparentHugePages",)
    except OSError:
        return ()


def are_small(sources: Iterable[Source]) -> bool:
    """Whether they are all files on this machine, and few bytes in all."""
    total = 0
    for path in {source.path for source in sources}:
        before = total
        for file in local_files(path) if path else ():
            total += file.stat().st_size
            if total > _SMALL_BYTES:
                return False
        if total == before:
            return False
    return total > 0
