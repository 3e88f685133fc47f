"""Specs from wherever Spark can reach."""

from collections.abc import Iterable

from unify_spark.engine.storage import SparkStorage
from unify_spark.spec import Spec, SpecLike, loading


def load_spec(spec: SpecLike) -> Spec:
    """A checked spec, from a YAML file's path or URI, or a mapping of the same keys."""
    return loading.load_spec(spec, SparkStorage())


def load_each(
    specs: Iterable[SpecLike] | SpecLike, names_must_differ: bool = True
) -> tuple[list[Spec], dict[str, str]]:
    """The specs among these files and folders, and why the others could not be loaded."""
    return loading.load_each(specs, names_must_differ, SparkStorage())
