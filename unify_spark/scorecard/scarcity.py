"""Tells from moments whether an outcome is made of few events, and how large one is."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unify_spark.checks.cautions import (
    FEWEST_EVENTS,
    NOTABLE_SKEW,
    has_like_events,
    has_one_size,
    is_binary,
)
from unify_spark.estimators import Comparison
from unify_spark.moments import features
from unify_spark.moments.experiment import VectorMoments
from unify_spark.moments.features import DENOMINATOR, OUTCOME
from unify_spark.moments.state import Array, divide
from unify_spark.moments.summaries import is_rare_count

SPARSE_SHARE = 0.05
FEWEST_SPARSE_EVENTS = 5
_UNITS_PER_EVENT_OF_A_RATIO = 10


class Scale(NamedTuple):
    """Where events `are_few`, a unit's value is `floor`, or else `size` above that."""

    are_few: Array
    floor: Array
    size: Array


def scale_of_events(flat: Comparison) -> Scale:
    """For a comparison without strata. In a ratio near 1, such as sessions without a crash, the
    events are those that the numerator lacks."""
    scale = _of_outcome(flat)
    if DENOMINATOR not in flat.both_arms.features:
        return scale
    ratio = divide(flat.both_arms.mean_of(OUTCOME), flat.both_arms.mean_of(DENOMINATOR))
    if not (np.abs(1 - ratio) < SPARSE_SHARE).any():
        return scale
    lacks = _of_outcome(replace(flat, arms=tuple(map(_failures, flat.arms))))
    return Scale(
        lacks.are_few | scale.are_few,
        np.where(lacks.are_few, 1 - lacks.size, scale.floor),
        np.where(lacks.are_few, lacks.size, scale.size),
    )


def are_few(share: Array, treated: Array, controls: Array, is_yes_or_no: Array | bool) -> Array:
    """Whether the smaller arm expects too few events, or the difference of the arms is skewed."""
    expected = np.minimum(share, 1 - share) * np.minimum(treated, controls)
    skew = divide(
        np.abs((1 - 2 * share) * (treated**-2.0 - controls**-2.0)),
        np.sqrt(share * (1 - share)) * (1 / treated + 1 / controls) ** 1.5,
    )
    fewest = np.where(is_yes_or_no, FEWEST_EVENTS, FEWEST_SPARSE_EVENTS)
    return np.asarray((expected < fewest) | (skew > NOTABLE_SKEW))


def _of_outcome(flat: Comparison) -> Scale:
    """The control's rate alone chooses the method, so more harm cannot switch to a milder one."""
    both, (treatment, control) = flat.both_arms, flat.arms
    total, squares = both.n * both.mean_of(OUTCOME), both.sum_of_products(OUTCOME, OUTCOME)
    events, is_empty = both.effective_count(OUTCOME), squares == 0
    is_zero_or_one = is_binary(treatment) & is_binary(control)
    size, per_unit = np.where(is_zero_or_one, 1, divide(squares, total)), np.ones_like(total)
    # A constant counts as yes-or-no only if it has a margin, which an error of 0 would always keep.
    is_telling = (events < both.n * (1 - 1e-12)) | bool(flat.metric.margin)
    is_yes_or_no = is_zero_or_one | (has_one_size(flat.arms) & is_telling)
    is_sparse = events < SPARSE_SHARE * both.n
    is_sparse &= has_like_events(treatment) & has_like_events(control)
    is_sparse &= treatment.moments.mean_of(OUTCOME) * control.moments.mean_of(OUTCOME) >= 0
    if DENOMINATOR in both.features:
        is_yes_or_no = np.zeros_like(is_yes_or_no)
        per_unit = both.mean_of(DENOMINATOR)
        is_sparse &= both.effective_count(DENOMINATOR) > _UNITS_PER_EVENT_OF_A_RATIO * events
        is_sparse &= per_unit > 0
    share = np.clip(control.moments.mean_of(OUTCOME) / size, 0, 1)
    is_few = are_few(share, treatment.moments.n, control.moments.n, is_yes_or_no)
    # A segment with no events takes its kind of outcome and the size of an event from the total.
    like = np.where(is_empty, flat.totals, np.arange(len(size)))
    size = np.where(is_empty, 1, size / per_unit)[like]
    return Scale(is_few & (is_yes_or_no | is_sparse)[like], np.minimum(size, 0), np.abs(size))


def _failures(arm: VectorMoments) -> VectorMoments:
    state = arm.moments.transform(
        {OUTCOME: {DENOMINATOR: 1, OUTCOME: -1}, DENOMINATOR: {DENOMINATOR: 1}}
    )
    has_any = np.abs(state.n * state.mean_of(OUTCOME)) > 1e-3  # Less is rounding.
    state = state.transform({OUTCOME: {OUTCOME: 1.0 * has_any}, DENOMINATOR: {DENOMINATOR: 1}})
    is_count = is_rare_count(state.n, state.mean_of(OUTCOME), state.comoment[:, 0, 0])
    return VectorMoments(state, {features.SIGNED: 1.0 * ~is_count})
