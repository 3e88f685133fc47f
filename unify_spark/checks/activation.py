"""Activation comes after exposure, so it must not depend on the arm."""

from collections.abc import Iterator

import numpy as np

from unify_spark.checks.findings import ALARM, Finding, Scope, p_text
from unify_spark.checks.statistics import same_share
from unify_spark.estimators.pairing import Pairing
from unify_spark.moments import features
from unify_spark.moments.experiment import VectorKey


def activation_rate(pairing: Pairing) -> Iterator[Finding]:
    spec, in_total = pairing.spec, pairing.breakdown == 0
    treatments = pairing.planned_treatments if spec.activation else []
    for treatment in treatments:
        exposed = pairing.units(treatment)[:, in_total]
        arms = pairing.sides(VectorKey(spec.metrics[0].name), treatment)
        activated = exposed - np.array([arm.tally(features.INACTIVE)[in_total] for arm in arms])
        p_value = float(same_share(activated, exposed))
        treated, control = activated.sum(axis=1) / np.maximum(exposed.sum(axis=1), 1)
        name = pairing.shown(treatment)
        message = (
            f"{treated:.1%} of {name}'s exposed units and {control:.1%} of the control's did "
            f"{spec.activation} ({p_text(p_value)})"
        )
        status = "fail" if p_value < ALARM / len(treatments) else "pass"
        message += "; the treatment changes who counts, so the arms are no longer alike" * (
            status == "fail"
        )
        remedy = "drop activation, or name an event that the treatment cannot change"
        yield Finding(
            "activation_rate", name, status, p_value, message, remedy, Scope(treatments=[name])
        )
