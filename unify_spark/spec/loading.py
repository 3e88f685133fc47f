"""Spec files, with the metric libraries that they include."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from unify_spark.errors import SpecError, suggestion
from unify_spark.spec.experiment import Spec
from unify_spark.spec.nesting import check_nesting
from unify_spark.spec.paths import Storage, folder_of, joined, plain_path
from unify_spark.spec.paths import is_uri as is_uri
from unify_spark.spec.values import TEXT, list_of, located
from unify_spark.spec.yaml_file import parse_yaml

SpecLike = Spec | Mapping[str, Any] | str | os.PathLike[str]

MAX_FILE_BYTES = 4 << 20
_LIBRARY_KEYS = ("facts", "metrics")


def load_spec(spec: SpecLike, storage: Storage | None = None) -> Spec:
    """A checked spec, from a YAML file or a mapping of the same keys. `storage` reads URIs."""
    if isinstance(spec, Spec):
        return spec
    if isinstance(spec, Mapping):
        check_nesting(spec)
        return _build(spec, os.getcwd(), storage)
    path = plain_path(os.fspath(spec))
    with located(os.fspath(spec)):
        loaded = _build(_read_keys(path, storage), folder_of(path), storage)
    object.__setattr__(loaded, "file", os.fspath(spec))
    return loaded


def load_each(
    specs: Iterable[SpecLike] | SpecLike,
    names_must_differ: bool = True,
    storage: Storage | None = None,
) -> tuple[list[Spec], dict[str, str]]:
    """The specs that load, and each other one's error, so that one bad spec stops no others."""
    loaded, failures = [], {}
    is_single = isinstance(specs, Spec | Mapping | str | os.PathLike)
    items = _expand_folders([specs] if is_single else specs, storage)  # type: ignore[arg-type, list-item]
    for position, item in enumerate(items, start=1):
        try:
            loaded.append(load_spec(item, storage))
        except SpecError as error:
            failures[f"spec {position}" if isinstance(item, Mapping) else str(item)] = str(error)
    for name, count in Counter(spec.name for spec in loaded).items():
        if count > 1 and names_must_differ:
            failures[name] = f"{count} specs have this name, and would overwrite one another"
    return [spec for spec in loaded if spec.name not in failures], failures


def _expand_folders(specs: Iterable[SpecLike], storage: Storage | None) -> Iterator[SpecLike]:
    """A folder stands for its YAML files, less those that only define shared metrics."""
    for spec in specs:
        files = [] if isinstance(spec, Spec | Mapping) else _yaml_files(os.fspath(spec), storage)
        experiments: list[SpecLike] = [file for file in files if not _is_library(file, storage)]
        yield from experiments or [spec]


def _yaml_files(folder: str, storage: Storage | None) -> list[str]:
    folder = plain_path(folder)
    try:
        names = storage.names_in(folder) if storage and is_uri(folder) else os.listdir(folder)
    except OSError:
        return []  # Reading it as a file will name the cause.
    return [
        os.path.join(folder, name)
        for name in sorted(names or ())
        # macOS leaves a ._ file beside each one that it copies.
        if name.lower().endswith((".yaml", ".yml")) and not name.startswith("._")
    ]


def _is_library(path: str, storage: Storage | None) -> bool:
    try:
        return set(_read_keys(path, storage)) <= set(_LIBRARY_KEYS)
    except SpecError:
        return False


def _read_bytes(path: str, storage: Storage | None) -> bytes:
    try:
        if storage and is_uri(path):
            return storage.read(path, MAX_FILE_BYTES + 1)
        with open(path, "rb") as file:
            return file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise SpecError(f"cannot be read: {error.strerror or error}") from None


def _read_keys(path: str, storage: Storage | None) -> Mapping[str, Any]:
    raw = _read_bytes(path, storage)
    if len(raw) > MAX_FILE_BYTES:
        raise SpecError(f"is larger than {MAX_FILE_BYTES >> 20} MB, the limit for a spec")
    keys = parse_yaml(raw)
    if not isinstance(keys, Mapping):
        raise SpecError("expected keys and values, such as name, source and metrics")
    return keys


def _build(keys: Mapping[str, Any], folder: str, storage: Storage | None) -> Spec:
    own = _anchor_paths(keys, folder)
    facts: dict[str, Any] = {}
    shared: dict[str, Any] = {}
    with located("include"):
        for name in list_of(TEXT).read(own.pop("include", None) or []):
            with located(name):
                library = _read_library(plain_path(joined(folder, name)), storage)
                _add_new(facts, library.get("facts") or {})
                _add_new(shared, {metric["name"]: metric for metric in library["metrics"]})
    if facts and isinstance(own.get("facts") or {}, Mapping):
        with located("facts"):
            _add_new(facts, own.get("facts") or {})
        own["facts"] = facts
    if isinstance(own.get("metrics"), list | tuple):
        with located("metrics"):
            own["metrics"] = [
                {"name": metric}
                if own.get("summaries") and isinstance(metric, str) and metric not in shared
                else _resolve(metric, shared)
                for metric in own["metrics"]
            ]
    return Spec.from_dict(own)


def _read_library(path: str, storage: Storage | None) -> dict[str, Any]:
    library = _anchor_paths(_read_keys(path, storage), folder_of(path))
    for name in library:
        if name not in _LIBRARY_KEYS:
            raise SpecError(f"unknown key {name!r}; {suggestion(str(name), _LIBRARY_KEYS)}")
    metrics = library["metrics"] = library.get("metrics") or []
    if not isinstance(metrics, list) or not all(
        isinstance(metric, Mapping) and isinstance(metric.get("name"), str) for metric in metrics
    ):
        raise SpecError("metrics: expected a list of metrics, each with a name")
    if len({metric["name"] for metric in metrics}) < len(metrics):
        raise SpecError("metrics: a name appears more than once")
    if not isinstance(library.get("facts") or {}, Mapping):
        raise SpecError("facts: expected a mapping from names to tables")
    return library


def _add_new(known: dict[str, Any], entries: Mapping[str, Any]) -> None:
    for name, entry in entries.items():
        if known.setdefault(name, entry) != entry:
            raise SpecError(f"{name!r} is already defined differently in an included file")


def _resolve(metric: object, shared: Mapping[str, Any]) -> object:
    """Expand `revenue` or `{use: revenue, ...}` to the shared definition, with its overrides."""
    if isinstance(metric, str):
        metric = {"use": metric}
    if not isinstance(metric, Mapping) or "use" not in metric:
        return metric
    overrides = dict(metric)
    name = TEXT.read(overrides.pop("use"))
    if name not in shared:
        own = f"write {{name: {name}, outcome: ...}}, or include a file that defines it"
        raise SpecError(f"no shared metric {name!r}; {suggestion(name, shared) if shared else own}")
    return {**shared[name], **overrides}


def _anchor_paths(keys: Mapping[str, Any], folder: str) -> dict[str, Any]:
    """Make each table's path absolute, relative to the file that names it."""

    def anchored(table: object) -> object:
        path = table.get("path") if isinstance(table, Mapping) else None
        if not isinstance(table, Mapping) or not isinstance(path, str | os.PathLike):
            return table
        text = os.fspath(path).strip()
        if not text or is_uri(text):
            return table
        return {**table, "path": joined(folder, text)}

    result = dict(keys)
    if "source" in result:
        result["source"] = anchored(result["source"])
    if isinstance(result.get("facts"), Mapping):
        result["facts"] = {name: anchored(fact) for name, fact in result["facts"].items()}
    if isinstance(result.get("metrics"), list | tuple):
        result["metrics"] = [
            {**metric, "fact": anchored(metric["fact"])}
            if isinstance(metric, Mapping) and "fact" in metric
            else metric
            for metric in result["metrics"]
        ]
    return result
