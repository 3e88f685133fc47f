"""Moments as table rows, one for each vector in each cell, and back."""

import json
from collections.abc import Iterable, Iterator
from datetime import date
from typing import Any

import numpy as np

from unify_spark.moments.experiment import Cell, ExperimentMoments, VectorKey, VectorMoments
from unify_spark.moments.state import Moments
from unify_spark.version import __version__

MOMENT_COLUMNS = (
    "metric STRING, policy STRING, segment STRING, segment_value STRING, arm STRING, "
    "units BIGINT, n BIGINT, features ARRAY<STRING>, mean ARRAY<DOUBLE>, comoment ARRAY<DOUBLE>, "
    "origins STRING, tallies STRING, notes STRING, "
    "spec_fingerprint STRING, package_version STRING, source_versions STRING"
)
MOMENT_WIDTH = MOMENT_COLUMNS.count(",") + 1


def to_rows(moments: ExperimentMoments) -> Iterator[tuple[Any, ...]]:
    """If every row was left out, one row with no features still records why."""
    whole = (_json(moments.notes), moments.fingerprint, __version__, _json(moments.source_versions))
    if not moments.cells:
        yield (None,) * (MOMENT_WIDTH - len(whole)) + whole
    for key, vector in moments.vectors.items():
        state = vector.moments
        for i, cell in enumerate(moments.cells):
            yield (
                *key,
                *cell,
                int(moments.units[i]),
                int(state.n[i]),
                list(state.features),
                state.mean[i].tolist(),
                state.comoment[i].ravel().tolist(),
                _json(vector.origins),
                _json({name: float(values[i]) for name, values in vector.tallies.items()}),
                *whole,
            )


def from_rows(rows: Iterable[Any], as_of: date | None) -> ExperimentMoments:
    """`rows` are those of one experiment and day, in any order."""
    units: dict[Cell, int] = {}
    by_vector: dict[VectorKey, dict[Cell, Any]] = {}
    for row in rows:
        if row["features"] is not None:
            cell = Cell(row["segment"], row["segment_value"], row["arm"])
            units[cell] = row["units"]
            by_vector.setdefault(VectorKey(row["metric"], row["policy"]), {})[cell] = row
    return ExperimentMoments(
        list(units),
        np.array(list(units.values()), float),
        {key: _vector([found[cell] for cell in units]) for key, found in by_vector.items()},
        json.loads(row["notes"]),
        row["spec_fingerprint"],
        as_of,
        json.loads(row["source_versions"]),
    )


def _vector(rows: list[Any]) -> VectorMoments:
    names = tuple(rows[0]["features"])
    n, mean, comoment = (np.array([r[c] for r in rows], float) for c in ("n", "mean", "comoment"))
    tallies = [json.loads(row["tallies"]) for row in rows]
    return VectorMoments(
        Moments(names, n, mean, comoment.reshape(len(rows), len(names), len(names))),
        {name: np.array([tally[name] for tally in tallies], float) for name in tallies[0]},
        json.loads(rows[0]["origins"]),
    )


def _json(values: Any) -> str:
    return json.dumps(dict(values), sort_keys=True)
