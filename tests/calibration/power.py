"""Whether a test of the size that `power` asks for calls the right winner as often as promised."""

import numpy as np

from tests.calibration.coverage import replicated
from tests.support import in_memory
from tests.support.specs import ab_spec
from unify_spark import load_spec
from unify_spark.planning.history import EVERYONE, historical_spec
from unify_spark.planning.power import Goal, power_rows

REPLICATIONS = 4000
LOWEST, HIGHEST = 0.77, 0.85


def planned(spec, columns, effect, strata=()):
    spec = load_spec(spec)
    history = in_memory.from_rows(
        np.full(len(columns["y"]), EVERYONE), {"y": columns}, strata=strata
    )
    return power_rows(history, spec, historical_spec(spec, None), Goal(effect, None, 0.8))


def delivered(rate, effect, share, replications=REPLICATIONS):
    """The units asked for, and the share of tests of that size with the right verdict."""
    spec = ab_spec(allocation={"a": 1 - share, "b": share})
    (row,) = planned(spec, {"y": 1.0 * (np.arange(10_000) < 10_000 * rate)}, effect)
    rng, arms = np.random.default_rng(0), {}
    for arm, part, chance in (("a", 1 - share, rate), ("b", share, rate * (1 + effect))):
        n = round(row.units_needed * part)
        arms[arm] = in_memory.yes_or_no(rng.binomial(n, chance, replications), n)
    verdicts = [found.verdict for found in replicated(in_memory.experiment(arms), spec)]
    return row.units_needed, verdicts.count("better" if effect > 0 else "worse") / replications


def section():
    broken = []
    print("\n| a rate of 1% | -50% | -20% | +20% | +50% | +100% |\n|---|--:|--:|--:|--:|--:|")
    for split, share in {"10/90": 0.1, "50/50": 0.5, "90/10": 0.9}.items():
        powers = [delivered(0.01, effect, share)[1] for effect in (-0.5, -0.2, 0.2, 0.5, 1)]
        print(f"| {split} | {' | '.join(f'{power:.1%}' for power in powers)} |", flush=True)
        if not all(LOWEST <= power <= HIGHEST for power in powers):
            broken.append(f"power at {split}")
    return broken
