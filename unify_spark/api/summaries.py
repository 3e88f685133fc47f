"""A scorecard from totals that are already in Python."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from unify_spark.api.combining import combine
from unify_spark.api.scorecard import Scorecard
from unify_spark.errors import DataError, listing
from unify_spark.moments.experiment import Cell
from unify_spark.moments.summaries import Summary, summarised_moments
from unify_spark.spec import load_spec
from unify_spark.spec.labels import as_label

_FIGURES = ("n", "mean", "variance")
_NEED_ROWS = ("denominator", "covariates", "prediction", "features", "cap", "quantile", "fact")
# These say how the totals were made, so a spec for rows may keep them.
_ALREADY_APPLIED = ("source", "unit", "aggregate", "missing")


def combine_summaries(summaries: Iterable[Mapping[str, Any]] | Any, **spec_keys: Any) -> Scorecard:
    """A scorecard from per-arm summaries, without Spark.

    Each summary is a mapping, or a row of a pandas DataFrame, with `metric`, `arm`, `n`, `mean`
    and `variance` (divided by n - 1), and optionally `segment` and `segment_value`. `successes`
    may take the place of the mean and the variance. `spec_keys` are a spec's keys, of which only
    `control` is required; `metrics` chooses which to score.
    """
    records = summaries.to_dict("records") if hasattr(summaries, "to_dict") else list(summaries)
    found = _by_metric(records)
    cells = [cell for own in found.values() for cell in own]
    if not any(cell.segment is None for cell in cells):
        raise DataError("no summary is of a whole arm; add rows with no segment")
    metrics = [_without_applied(metric) for metric in spec_keys.get("metrics") or ()]
    for metric in metrics:
        if spec_keys.get("policies") or any(map(metric.get, _NEED_ROWS)):
            raise DataError(f"metric {metric.get('name')!r} needs more than a mean and a variance")
    segments = list(dict.fromkeys(cell.segment for cell in cells if cell.segment))
    spec = load_spec(
        {"name": "experiment", "arm": "arm", "segments": segments, **_without_applied(spec_keys)}
        | {"metrics": metrics, "summaries": {name: name for name in ("metric", *_FIGURES)}}
    )
    moments = summarised_moments(found)
    chosen = {metric.name for metric in spec.metrics}
    if chosen and chosen <= set(found):
        vectors = {key: vector for key, vector in moments.vectors.items() if key.metric in chosen}
        moments = replace(moments, vectors=vectors)
    return combine(moments, spec)


def _without_applied(keys: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in keys.items() if name not in _ALREADY_APPLIED}


def _by_metric(records: list[Mapping[str, Any]]) -> dict[str, dict[Cell, Summary]]:
    found: dict[str, dict[Cell, Summary]] = {}
    for number, record in enumerate(records, start=1):
        counts = "successes" in record and _label(record.get("mean")) is None
        figures = ("n", "successes") if counts else _FIGURES
        if absent := [name for name in ("metric", "arm", *figures) if name not in record]:
            raise DataError(f"summary {number} lacks {listing(absent)}")
        segment, value, arm = (_label(record.get(n)) for n in ("segment", "segment_value", "arm"))
        cell = Cell(segment, value, arm)
        own = found.setdefault(str(record["metric"]).strip(), {})
        if cell in own or cell.arm is None:
            raise DataError(f"summary {number} has no arm, or repeats an earlier metric and arm")
        own[cell] = Summary.read({name: record[name] for name in figures}, f"summary {number}")
    return found


def _label(value: Any) -> str | None:
    return None if value is None or str(value) in ("nan", "<NA>") else as_label(value)
