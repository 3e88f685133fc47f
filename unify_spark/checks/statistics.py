"""The tests that several checks share."""

import numpy as np
from scipy import special

from unify_spark.estimators.linear import Effect, Estimate, Uncertainty
from unify_spark.moments.state import Array, divide


def same_share(chosen: Array, units: Array) -> Array:
    """The p-value that two arms chose the same share of units. Both are (arm, ..., stratum)."""
    return np.minimum(1, 2 * np.minimum(*share_tails(chosen, units)))


def share_tails(chosen: Array, units: Array) -> tuple[Array, Array]:
    """The chances of so few chosen units in the first arm, and of so many.

    It is Mantel and Haenszel's test. Its tail is taken from the binomial of the same mean and
    variance, because the normal one cries wolf over a handful of units in a small arm.
    """
    total, picked = units.sum(axis=0), chosen.sum(axis=0)
    expected = divide(picked * units[0], total, 0)
    variance = (expected * divide(units[1] * (total - picked), total * (total - 1), 0)).sum(axis=-1)
    # Counting from the fewest that are possible keeps the binomial's shape close to the true one.
    least = np.maximum(picked - units[1], 0).sum(axis=-1)
    mean, found = expected.sum(axis=-1) - least, chosen[0].sum(axis=-1) - least
    chance = np.clip(1 - divide(variance, mean, 0), 1e-9, 1)
    trials = mean / chance

    def at_least(count: Array) -> Array:
        possible = np.minimum(count, trials)
        tail = special.betainc(np.maximum(possible, 1e-9), trials - possible + 1, chance)
        return np.where(count <= 0, 1, tail)

    possible = np.minimum(found, trials - 1e-9)
    at_most = special.betainc(np.maximum(trials - possible, 1e-9), possible + 1, 1 - chance)
    return np.where(variance > 0, at_most, 1), np.where(variance > 0, at_least(found), 1)


def arms_differ(effect: Effect[Uncertainty]) -> float:
    """By the arms' own spreads and by a shared one, since a small arm may have drawn no extreme."""
    gain = np.fmax(0, effect.sample.pooling_gain(effect.difference))
    return differs_from_zero(effect.difference, effect.sample, gain)


def differs_from_zero(estimate: Estimate, sample: Uncertainty, added: Array | float = 0) -> float:
    """The two-sided p-value in the total, or 1 if there is none. `added` is more variance."""
    variance, df = sample.spread(estimate)
    variance = variance + added
    p_value = 2 * special.stdtr(df[0], -abs(divide(estimate.value, np.sqrt(variance))[0]))
    return float(p_value) if np.isfinite(p_value) else 1
