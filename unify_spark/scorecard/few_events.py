"""An exact test and Newcombe's interval, for an outcome that few units have.

An arm's own variance is 0 when it has no events, and grows with the very harm that it should show.
So here the events are counted instead. An outcome that is not 0 or 1, such as a number of crashes,
counts as so many events of its typical size.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from unify_spark.checks.cautions import FEWEST_EVENTS, NOTABLE_SKEW, has_like_events, is_binary
from unify_spark.checks.statistics import share_tails
from unify_spark.estimators import Comparison, Estimates
from unify_spark.estimators.inference import Measured, Method
from unify_spark.estimators.linear import Effect, Uncertainty
from unify_spark.moments.features import DENOMINATOR, OUTCOME
from unify_spark.moments.state import Array, divide
from unify_spark.records.drafts import Claims, Figures
from unify_spark.scorecard.bayes import chance_and_loss
from unify_spark.spec import Metric

SPARSE_SHARE = 0.05
FEWEST_SPARSE_EVENTS = 5
_UNITS_PER_EVENT_OF_A_RATIO = 10
_NORMAL_DF = 1e12
_LARGEST_Z, _HALVINGS = 38.0, 24


class Rate(NamedTuple):
    """The share of `n` units that have an event."""

    share: Array
    n: Array

    def reach(self, z: Array) -> Array:
        """How far Wilson's bound lies from the share: above it for z > 0, below it for z < 0."""
        root = np.sqrt(self.n * self.share * (1 - self.share) + z**2 / 4)
        bound = (self.n * self.share + z**2 / 2 + z * root) / (self.n + z**2)
        return np.abs(np.clip(bound, 0, 1) - self.share)

    def safe_reach(self, z: Array) -> Array:
        """Wilson's bound on the side of the rarer answer is short by (z^2 - 1) / 6 events."""
        short = np.maximum(0, np.sign(z) * (2 * self.share - 1)) * np.maximum(0, z**2 - 1) / 6
        return np.minimum(
            self.reach(z) + short / self.n, np.where(z > 0, 1 - self.share, self.share)
        )


@dataclass(frozen=True, eq=False)
class FewEvents:
    """In the breakdowns where it `applies`, each arm's value is `size` times its rate."""

    applies: Array
    size: Array
    treatment: Rate
    control: Rate

    def revised(
        self, figures: Figures[Array], claims: Claims[Array], comparison: Comparison, method: Method
    ) -> tuple[Figures[Array], Claims[Array]]:
        """The estimate and its standard error stay as they are."""
        metric, units = comparison.metric, comparison.units
        normal = Measured(0 * units, 0 * units, np.full(len(units), _NORMAL_DF), units)
        sides, good = 1 if metric.one_sided else 2, metric.good_sign
        z = np.maximum(exact_z(self.treatment, self.control, figures.estimate > 0), 0)
        z = z * np.sign(figures.estimate)
        p_value = method.p_value(good * z, normal, sides)
        own = self._bounded(figures, method.critical(normal, 2), method.critical(normal, sides))
        own = _holding_zero(own, p_value >= 1 - comparison.spec.confidence)
        if metric.one_sided:
            own = _open_towards(own, good)
        errors = (self.size * self._reach(np.array(-1.0)), self.size * self._reach(np.array(1.0)))
        chance, loss = chance_and_loss(
            normal._replace(value=figures.estimate, sides=errors),
            figures.value_control,
            comparison.spec.prior,
            good,
        )
        harm = np.where(good * z < 0, method.p_value(z, normal, 2), 1)
        within, beyond = claims.within_margin, claims.beyond_margin
        if metric.margin:
            room = self._z_inside_margin(metric)
            within = method.p_value(room, normal, 1)
            beyond = np.where(room < 0, np.maximum(harm, method.p_value(room, normal, 2)), 1)
        own = own._replace(
            p_value=p_value, p_non_inferior=within, chance_to_beat=chance, expected_loss=loss
        )
        exact = Claims(np.where(good * z > 0, p_value, 1), harm, within, beyond)
        return (
            Figures(*np.where(self.applies, own, figures)),
            Claims(*np.where(self.applies, exact, claims)),
        )

    def _reach(self, z: Array) -> Array:
        """Newcombe's distance from the difference to its bound."""
        return np.hypot(self.treatment.reach(z), self.control.reach(-z))

    def _z_inside_margin(self, metric: Metric) -> Array:
        """The deviate at which the bound touches the margin. It is negative beyond the margin."""
        assert metric.margin
        worst = -metric.good_sign * metric.margin.value
        factor, line = (1 + worst, 0) if metric.margin.is_percent else (1, worst / self.size)
        gap = line - (self.treatment.share - factor * self.control.share)
        z, step = 0 * gap, _LARGEST_Z * np.sign(gap)
        for _ in range(_HALVINGS):
            step = step / 2
            reach = self.treatment.safe_reach(z + step), factor * self.control.safe_reach(-z - step)
            z = z + step * (np.hypot(*reach) < np.abs(gap))
        return -metric.good_sign * z

    def _bounded(self, figures: Figures[Array], for_values: Array, z: Array) -> Figures[Array]:
        treatment, control, size = self.treatment, self.control, self.size
        has_base = np.isfinite(figures.rel_estimate)
        return figures._replace(
            ci_lower=figures.estimate - size * self._reach(-z),
            ci_upper=figures.estimate + size * self._reach(z),
            rel_ci_lower=np.where(has_base, _least_ratio(treatment, control, z) - 1, np.nan),
            rel_ci_upper=np.where(
                has_base, divide(1, _least_ratio(control, treatment, z)) - 1, np.nan
            ),
            value_treatment_lower=figures.value_treatment - size * treatment.reach(-for_values),
            value_treatment_upper=figures.value_treatment + size * treatment.reach(for_values),
            value_control_lower=figures.value_control - size * control.reach(-for_values),
            value_control_upper=figures.value_control + size * control.reach(for_values),
        )


def few_events(estimates: Estimates, estimator: str) -> FewEvents | None:
    """None unless some breakdown has too few events for the normal interval."""
    comparison = estimates.comparison
    if not comparison.arms or comparison.metric.quantile:
        return None
    applies, size = _scarcity(comparison.flattened)
    if not applies.any():
        return None
    effect = estimates[estimator]
    n = np.array([arm.moments.n for arm in comparison.flattened.arms])
    shares = np.clip(np.array([effect.treatment.value, effect.control.value]) / size, 0, 1)
    n = n * _precision_gained(effect, size, shares, n)
    applies &= np.isfinite(shares * n).all(axis=0)
    return FewEvents(applies, size, *map(Rate, shares, n))


def exact_z(treatment: Rate, control: Rate, is_rise: Array) -> Array:
    """The normal deviate that has the exact test's tail, given the events in both arms together."""
    units = np.array([treatment.n, control.n])
    events = units * [treatment.share, control.share]
    at_most, at_least = share_tails(events[..., None], units[..., None])
    return np.clip(-special.ndtri(np.where(is_rise, at_least, at_most)), -_LARGEST_Z, _LARGEST_Z)


def are_few(share: Array, treated: Array, controls: Array, is_yes_or_no: Array | bool) -> Array:
    """Whether the smaller arm expects too few events, or the difference of the arms is skewed."""
    expected = np.minimum(share, 1 - share) * np.minimum(treated, controls)
    skew = divide(
        np.abs((1 - 2 * share) * (treated**-2.0 - controls**-2.0)),
        np.sqrt(share * (1 - share)) * (1 / treated + 1 / controls) ** 1.5,
    )
    fewest = np.where(is_yes_or_no, FEWEST_EVENTS, FEWEST_SPARSE_EVENTS)
    return np.asarray((expected < fewest) | (skew > NOTABLE_SKEW))


def _scarcity(flat: Comparison) -> tuple[Array, Array]:
    """Where events are few, and what one event adds to its unit's value.

    The control's rate alone chooses the method, so that more harm can never switch to a milder one.
    """
    both, (treatment, control) = flat.both_arms, flat.arms
    total = both.n * both.mean_of(OUTCOME)
    size = divide(both.sum_of_products(OUTCOME, OUTCOME), total)
    events, is_empty = both.effective_count(OUTCOME), both.sum_of_products(OUTCOME, OUTCOME) == 0
    is_yes_or_no = is_binary(treatment) & is_binary(control)
    is_sparse = (events < SPARSE_SHARE * both.n) & (total >= 0)
    is_sparse &= has_like_events(treatment) & has_like_events(control)
    size, per_unit = np.where(is_yes_or_no, 1, size), np.ones_like(size)
    if DENOMINATOR in both.features:
        is_yes_or_no = np.zeros_like(is_yes_or_no)
        per_unit = both.mean_of(DENOMINATOR)
        is_sparse &= both.effective_count(DENOMINATOR) > _UNITS_PER_EVENT_OF_A_RATIO * events
        is_sparse &= per_unit > 0
    share = np.clip(control.moments.mean_of(OUTCOME) / size, 0, 1)
    is_counted, size = is_yes_or_no | is_sparse, np.where(is_empty, 1, size / per_unit)
    # A segment with no events says nothing of its outcome's kind or scale, so the total speaks.
    speaker = np.where(is_empty, flat.totals, np.arange(len(size)))
    is_few = are_few(share, treatment.moments.n, control.moments.n, is_yes_or_no)
    return is_few & is_counted[speaker], size[speaker]


def _precision_gained(effect: Effect[Uncertainty], size: Array, shares: Array, n: Array) -> Array:
    """What covariates, strata or a denominator are worth, as a factor on the units. It is 1 for
    the plain difference of a yes-or-no outcome."""
    pooled = (n * shares * (1 - shares)).sum(axis=0) / (n.sum(axis=0) - 2)
    plain = size**2 * pooled * (1 / n).sum(axis=0)
    own = effect.variance
    gained = divide(plain, own + effect.sample.pooling_gain(effect.difference), 1)
    return np.where(gained > 0, gained, 1)


def _least_ratio(top: Rate, bottom: Rate, z: Array) -> Array:
    """The r at which Newcombe's lower bound for top - r * bottom is 0."""
    upper = top.share**2 - top.reach(-z) ** 2
    lower = bottom.share**2 - bottom.reach(z) ** 2
    product = top.share * bottom.share
    return divide(upper, product + np.sqrt(np.maximum(product**2 - upper * lower, 0)), 0)


def _holding_zero(figures: Figures[Array], is_chance: Array) -> Figures[Array]:
    """Newcombe's interval can just miss 0 where the exact test cannot rule it out."""
    low, high = np.where(is_chance, 0, np.inf), np.where(is_chance, 0, -np.inf)
    return figures._replace(
        ci_lower=np.minimum(figures.ci_lower, low),
        ci_upper=np.maximum(figures.ci_upper, high),
        rel_ci_lower=np.minimum(figures.rel_ci_lower, low),
        rel_ci_upper=np.maximum(figures.rel_ci_upper, high),
    )


def _open_towards(figures: Figures[Array], side: int) -> Figures[Array]:
    absent = np.full_like(figures.estimate, np.nan)
    if side > 0:
        return figures._replace(ci_upper=absent, rel_ci_upper=absent)
    return figures._replace(ci_lower=absent, rel_ci_lower=absent)
