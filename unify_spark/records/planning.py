"""The rows that `power` and `aa` give."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True, kw_only=True)
class PowerRow:
    """`units` and `units_needed` count all arms together. The last three are for a plan from a
    log, whose other figures are those of an even split."""

    experiment: str
    metric: str
    estimator: str
    baseline: float | None
    std_dev: float | None
    variance_reduction: float | None
    power: float
    units: int
    detectable_effect: float | None
    rel_detectable_effect: float | None
    rel_effect: float | None
    units_needed: int | None
    treatment: str | None = None
    best_share: float | None = None
    units_needed_at_best_share: int | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class AaRow:
    """`splits` counts those that gave a p-value. `status` is warn if the rate is too high."""

    experiment: str
    metric: str
    estimator: str
    splits: int
    false_positives: int
    rate: float | None
    nominal_rate: float
    status: str
