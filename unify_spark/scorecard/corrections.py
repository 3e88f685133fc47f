"""Corrections for multiple comparisons."""

from collections.abc import Sequence

import numpy as np

from unify_spark.moments.state import Array
from unify_spark.records.results import DraftRow
from unify_spark.scorecard.comparisons import IS_PLANNED
from unify_spark.spec import Spec


def holm(p_values: Array) -> Array:
    order = np.argsort(p_values)
    steps = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(1, steps)[np.argsort(order)]


def benjamini_hochberg(p_values: Array) -> Array:
    order = np.argsort(-p_values)
    steps = np.minimum.accumulate(p_values[order] * len(order) / np.arange(len(order), 0, -1))
    return np.minimum(1, steps)[np.argsort(order)]


CORRECTIONS = {"holm": holm, "bh": benjamini_hochberg}


def add_corrections(rows: Sequence[DraftRow], spec: Spec) -> None:
    """A comparison counts once, by its headline. Guardrails with a margin stay out: all of them
    must pass, so they need no correction."""
    if spec.correction not in CORRECTIONS:
        return
    guardrails = {metric.name for metric in spec.metrics if metric.margin}
    family = [
        row
        for row in rows
        if row["headline"]
        and row[IS_PLANNED]
        and row.get("p_value") is not None
        and row["metric"] not in guardrails
        and (spec.family == "all" or row["segment"] is None)
    ]
    adjusted = CORRECTIONS[spec.correction](np.array([row["p_value"] for row in family]))
    for row, p_value in zip(family, adjusted.tolist(), strict=True):
        row["p_adjusted"] = p_value
