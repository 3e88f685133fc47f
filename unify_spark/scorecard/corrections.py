"""Corrections for multiple comparisons."""

import math
from collections.abc import Sequence

import numpy as np

from unify_spark.moments.state import Array
from unify_spark.records.drafts import Draft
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


def add_corrections(rows: Sequence[Draft], spec: Spec) -> None:
    """Within each family. A comparison counts once, by its headline."""
    if spec.correction not in CORRECTIONS:
        return
    family_of = {metric.name: spec.correction_family(metric) for metric in spec.metrics}
    families: dict[str, list[Draft]] = {}
    for row in rows:
        is_tested = row.headline and row.is_planned and not math.isnan(row.figures.p_value)
        is_covered = spec.family == "all" or row.segment is None
        if is_tested and is_covered and (name := family_of[row.metric]):
            families.setdefault(name, []).append(row)
    for family in families.values():
        adjusted = CORRECTIONS[spec.correction](np.array([row.figures.p_value for row in family]))
        for row, p_value in zip(family, adjusted.tolist(), strict=True):
            row.p_adjusted = p_value
