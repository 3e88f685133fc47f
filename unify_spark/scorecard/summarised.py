"""What scoring does differently for totals: they bring their own metrics, in their thousands,
and may have gaps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unify_spark.errors import DataError, suggestion, with_hint
from unify_spark.estimators import Comparison, Estimates
from unify_spark.estimators.pairing import Breakdown, Pairing
from unify_spark.moments.experiment import ExperimentMoments, VectorMoments
from unify_spark.records.results import DraftRow
from unify_spark.scorecard.comparisons import comparison_rows
from unify_spark.spec import Metric, Spec

# For each estimator, its rows by breakdown.
Series = list[list[DraftRow]]

_GAP = "the totals lack an arm's count, mean or variance"


def with_every_metric(spec: Spec, moments: ExperimentMoments) -> Spec:
    """Those that the spec lists, and then the others in the order of the source."""
    found = [str(key.metric) for key in moments.vectors]
    listed = {metric.name for metric in spec.metrics}
    if absent := sorted(listed - set(found)):
        missing = f"no summary of metric {absent[0]!r}; {suggestion(absent[0], found)}"
        raise DataError(with_hint(missing, moments.encoding_hint))
    others = [Metric(name=name, outcome="mean") for name in found if name not in listed]
    return replace(spec, metrics=(*spec.metrics, *others))


def summarised_rows(pairing: Pairing, comparisons: Sequence[Comparison]) -> list[Series]:
    """What `comparison_rows` gives for each. An estimator takes about as long for many cells as
    for one, so metrics that are judged alike go through it together."""
    alike: dict[tuple[object, ...], list[Comparison]] = {}
    for each in comparisons:
        judged = (each.treatment, each.metric.direction, each.metric.one_sided, each.metric.margin)
        alike.setdefault(judged, []).append(each)
    found: dict[Comparison, Series] = {}
    for batch in alike.values():
        found.update(zip(batch, _scored_together(pairing, batch), strict=True))
    return [found[each] for each in comparisons]


@dataclass(frozen=True, eq=False)
class _Repeated(Pairing):
    times: int

    @cached_property
    def breakdowns(self) -> list[Breakdown]:
        return Pairing(self.moments, self.spec).breakdowns * self.times


def _scored_together(pairing: Pairing, batch: Sequence[Comparison]) -> Iterator[Series]:
    width = len(pairing.breakdowns)
    cells = np.arange(width * len(batch))
    sides = zip(*(each.arms for each in batch), strict=True)
    arms = tuple(VectorMoments.merge_into(side, cells, len(cells)) for side in sides)
    stacked = Estimates(replace(batch[0], arms=arms, breakdown=cells))
    series = comparison_rows(_Repeated(pairing.moments, pairing.spec, len(batch)), stacked)
    has_gap = np.isnan(sum(arm.moments.mean[:, 0] + arm.moments.comoment[:, 0, 0] for arm in arms))
    for rows in series:
        for cell, row in enumerate(rows):
            row["metric"] = batch[cell // width].metric.name
            if has_gap[cell]:
                row["message"] = _GAP
    for start in range(0, len(cells), width):
        yield [rows[start : start + width] for rows in series]
