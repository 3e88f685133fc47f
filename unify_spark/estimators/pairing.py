"""Lines up the cells of each treatment with the control's."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unify_spark.errors import NothingToCompareError, listing, suggestion
from unify_spark.estimators import Comparison
from unify_spark.moments.experiment import Cell, ExperimentMoments, VectorKey, VectorMoments
from unify_spark.moments.state import Array
from unify_spark.spec import Metric, Spec
from unify_spark.spec.labels import match_label

Breakdown = tuple[str | None, str | None]


@dataclass(frozen=True, eq=False)
class Pairing:
    """Labels here are the spec's; `shown` gives the data's spelling of one."""

    moments: ExperimentMoments
    spec: Spec

    @cached_property
    def arm_units(self) -> dict[str, int]:
        return self.moments.arm_units()

    def shown(self, label: str) -> str:
        return match_label(label, self.arm_units)

    @cached_property
    def treatments(self) -> list[str]:
        """Planned arms in the spec's order, even if they have no units, and then the others."""
        spec = self.spec
        if not spec.arm:
            return list(spec.candidates)
        planned = list(spec.allocation or [spec.control])
        accounted = {self.shown(label) for label in planned}
        if not accounted & set(self.arm_units):
            raise NothingToCompareError(
                f"control: {spec.control!r} is not among the arms found, "
                f"{listing(sorted(self.arm_units))}; {suggestion(spec.control, self.arm_units)}"
            )
        others = sorted(set(self.arm_units) - accounted, key=_natural_order)
        treatments = [label for label in planned if label != spec.control] + others
        if not treatments:
            raise NothingToCompareError(f"the only arm found is the control, {spec.control!r}")
        return treatments

    @cached_property
    def breakdowns(self) -> list[Breakdown]:
        """The total, and then each value of each segment."""
        found: dict[str | None, set[str | None]] = {}
        for cell in self.moments.cells:
            found.setdefault(cell.segment, set()).add(cell.value)
        return [(None, None)] + [
            (segment, value)
            for segment in self.spec.segments
            for value in sorted(found.get(segment, ()), key=_natural_order)
        ]

    @cached_property
    def _positions(self) -> dict[str | None, Array]:
        known = {cell: position for position, cell in enumerate(self.moments.cells)}
        arms = [self.spec.control, *self.treatments] if self.spec.arm else [None]
        return {
            arm: np.array(
                [known.get(Cell(*part, arm and self.shown(arm)), -1) for part in self.breakdowns]
            )
            for arm in arms
        }

    def strata(self, key: VectorKey, treatment: str) -> tuple[VectorMoments, ...]:
        """The vector in the treatment and the control arm, or in the whole of a log."""
        if key not in self.moments.vectors:
            return ()
        arms = (treatment, self.spec.control) if self.spec.arm else (None,)
        return tuple(self.moments.vectors[key].take(self._positions[arm]) for arm in arms)

    def comparison(self, metric: Metric, treatment: str) -> Comparison:
        return Comparison(
            self.spec,
            metric,
            treatment,
            arms=self.strata(VectorKey(metric.name), treatment),
            weighted=self.strata(VectorKey(metric.name, treatment), treatment),
        )


def _natural_order(label: str | None) -> tuple[bool, list[tuple[int, str]], str]:
    """2 before 10, and null last."""
    parts = re.findall(r"[0-9]{1,18}|[^0-9]+", (label or "").casefold())
    key = [(int(part), "") if "0" <= part[0] <= "9" else (-1, part) for part in parts]
    return label is None, key, label or ""
