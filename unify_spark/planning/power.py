"""The detectable effect and the units needed, from the variance that each estimator leaves."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from unify_spark.errors import SpecError
from unify_spark.estimators import ESTIMATORS, Comparison
from unify_spark.moments.experiment import ExperimentMoments, VectorKey
from unify_spark.planning.history import historical_spec, pair_shares
from unify_spark.records.planning import PowerRow
from unify_spark.scorecard.inference import Measured, method_for
from unify_spark.spec import Metric, Spec


@dataclass(frozen=True)
class Goal:
    rel_effect: float | None
    units: int | None
    power: float

    def __post_init__(self) -> None:
        if not 0.5 <= self.power < 1:
            raise SpecError(f"power must be at least 0.5 and below 1, not {self.power}")
        if self.units is not None and self.units < 4:
            raise SpecError(f"units must be at least 4, not {self.units}")
        if self.rel_effect is not None and not 0 < abs(self.rel_effect) < math.inf:
            raise SpecError(f"effect must be a relative change such as 0.02, not {self.rel_effect}")


def power_rows(moments: ExperimentMoments, spec: Spec, goal: Goal) -> tuple[PowerRow, ...]:
    history, rows = historical_spec(spec), []
    for metric in history.metrics:
        vector = moments.vectors[VectorKey(metric.name)].take(moments.totals())
        # History against itself: two equal arms, whose difference has twice one arm's variance.
        twins = Comparison(replace(history, variance=None), metric, "twin", arms=(vector, vector))
        n = float(vector.moments.n.sum())
        reference = "quantile" if metric.quantile else "dim"
        names = history.estimators_for(metric)
        with np.errstate(all="ignore"):
            effects = {name: ESTIMATORS[name](twins) for name in (reference, *names)}
            variances = {
                name: float(effect.sample.spread(effect.difference).variance.sum()) * n / 2
                for name, effect in effects.items()
            }
        population = int(moments.units[moments.totals()].sum())
        for name in names:
            baseline = float(effects[name].control.value.sum())
            units = goal.units or population
            per_sd = _detectable(spec, metric, units, goal.power)
            sd = math.sqrt(variances[name])
            # Only the units that have an outcome count, so more must be enrolled.
            noise = sd * math.sqrt(population / max(n, 1))
            is_known = sd > 0 and math.isfinite(sd)
            needed = None
            if is_known and baseline and goal.rel_effect:
                needed = _units_needed(
                    spec, metric, abs(goal.rel_effect * baseline) / noise, goal.power
                )
            rows.append(
                PowerRow(
                    experiment=spec.name,
                    metric=metric.name,
                    estimator=name,
                    baseline=baseline if math.isfinite(baseline) else None,
                    std_dev=sd if math.isfinite(sd) else None,
                    variance_reduction=1 - sd**2 / variances[reference] if is_known else None,
                    power=goal.power,
                    units=units,
                    detectable_effect=per_sd * noise if is_known else None,
                    rel_detectable_effect=per_sd * noise / abs(baseline)
                    if is_known and baseline
                    else None,
                    rel_effect=goal.rel_effect,
                    units_needed=needed,
                )
            )
    return tuple(rows)


def _detectable(spec: Spec, metric: Metric, units: float, power: float) -> float:
    """In standard deviations. A correction is allowed for as Bonferroni's, its worst case."""
    treatment, control = pair_shares(spec.allocation, spec.control)
    tests = 1
    if spec.correction != "none" and not metric.margin:
        tests = sum(not each.margin for each in spec.metrics) * max(1, len(spec.allocation) - 1)
    method = method_for((1 - spec.confidence) / tests, spec.sequential)
    n = np.array([max(3, units * (treatment + control))])
    sides = 1 if metric.one_sided or metric.margin else 2
    critical = method.critical(Measured(n * 0, n * 0, n - 2, n), sides)[0]
    return float(
        (critical + special.ndtri(power)) * math.sqrt((1 / treatment + 1 / control) / units)
    )


def _units_needed(spec: Spec, metric: Metric, effect_in_sds: float, power: float) -> int:
    low, high = 3, 4
    while _detectable(spec, metric, high, power) > effect_in_sds:
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        if _detectable(spec, metric, middle, power) > effect_in_sds:
            low = middle
        else:
            high = middle
    return high
