"""Whether a run that was made on Spark could have been made on Sail."""

import importlib.util

from unify_spark.engine.locations import known_format, local_path
from unify_spark.spec import Spec


def suits_sail(spec: Spec) -> bool:
    """Only for local files, and for no learned model."""
    return (
        importlib.util.find_spec("pysail") is not None
        and not any(metric.features or metric.reward_model for metric in spec.metrics)
        and all(
            table.path and local_path(table.path) and known_format(table) in ("parquet", "csv")
            for table in spec.tables()
        )
    )
