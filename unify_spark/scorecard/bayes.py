"""The chance to beat the control and the expected loss, under a normal prior."""

import numpy as np
from scipy import special

from unify_spark.estimators.inference import Measured
from unify_spark.moments.state import Array, divide
from unify_spark.spec.inference import Prior


def chance_and_loss(
    difference: Measured, control: Array, prior: Prior | None, good_sign: int
) -> tuple[Array, Array]:
    """The prior is on the relative effect, and flat if None. The loss is what shipping the
    treatment is expected to give up, in the metric's own units."""
    mean, error = difference.value, difference.error_towards(0)
    sd = np.where(error > 0, error, np.nan)
    if prior:
        scale = np.where(control == 0, np.nan, np.abs(control))
        trust = divide((prior.sd * scale) ** 2, (prior.sd * scale) ** 2 + sd**2)
        mean, sd = trust * mean + (1 - trust) * prior.mean * scale, sd * np.sqrt(trust)
    z = good_sign * mean / sd
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return special.ndtr(z), np.maximum(0, sd * (density - z * special.ndtr(-z)))
