"""Checks of the strata within which the spec says that units were randomised."""

from collections.abc import Iterator

import numpy as np

from unify_spark.checks.findings import ALARM, Finding, Scope, p_text
from unify_spark.checks.statistics import same_share
from unify_spark.errors import counted
from unify_spark.estimators.pairing import Pairing

_TOLERATED_LOSS = 0.01


def incomplete_strata(pairing: Pairing) -> Iterator[Finding]:
    spec = pairing.spec
    in_total = pairing.breakdown == 0
    for treatment in pairing.planned_treatments if spec.is_stratified else ():
        units = pairing.units(treatment)[:, in_total]
        is_left_out = units.any(axis=0) & ~units.all(axis=0)
        is_off = pairing.is_switched_off(treatment) | pairing.is_switched_off(spec.control)
        count = units[:, is_left_out].sum()
        is_much = units[:, is_left_out & ~is_off[in_total]].sum() > _TOLERATED_LOSS * units.sum()
        message = (
            f"{is_left_out.sum():,} of {units.any(axis=0).sum():,} strata lack an arm, and their "
            f"{counted(count, 'unit')} are left out"
        )
        remedy = "if the chances were the same in all of them, name fewer strata"
        name = pairing.shown(treatment)
        status, scope = "warn" if is_much else "pass", Scope(treatments=[name])
        yield Finding("incomplete_strata", name, status, count, message, remedy, scope)


def stratum_balance(pairing: Pairing) -> Iterator[Finding]:
    """Under one plan for all strata, shares that differ mean that the arm decides the stratum."""
    spec = pairing.spec
    if not (spec.strata and spec.planned):
        return
    strata = [stratum for number, stratum in pairing.places if number == 0]
    phases = [str(stratum[0]) if spec.phases else "" for stratum in strata]
    phase = np.unique(phases, return_inverse=True)[1]
    for treatment in pairing.planned_treatments:
        counts = pairing.units(treatment)[:, : len(strata)]
        units = np.array([np.bincount(phase, side)[phase] for side in counts])
        p_value = min(1, float(same_share(counts[..., None], units[..., None]).min()) * len(strata))
        if p_value < ALARM / len(pairing.planned_treatments):
            message = (
                f"the split differs between strata ({p_text(p_value)}), though the plan is one for "
                "all; if the treatment can change a unit's stratum, every effect is biased"
            )
            remedy = "name only what precedes exposure, or drop allocation if the chances varied"
            name = pairing.shown(treatment)
            scope = Scope(treatments=[name])
            yield Finding("stratum_balance", name, "warn", p_value, message, remedy, scope)
