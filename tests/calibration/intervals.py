"""How often intervals hold the truth."""

from tests.calibration import scenarios
from tests.calibration.coverage import coverage, listed

REPLICATIONS = 4000
LOWEST, HIGHEST = 0.935, 0.965


def section():
    broken = []
    for title, group in (("realistic size", scenarios.REALISTIC), ("thin data", scenarios.THIN)):
        print(f"\n| {title} | coverage | warned |\n|---|---|--:|")
        for name, scenario in group.items():
            found = coverage(scenario, REPLICATIONS)
            covered = {estimator: shares["covered"] for estimator, shares in found.items()}
            warned = min(shares["warned"] for shares in found.values())
            print(f"| {name} | {listed(covered)} | {warned:.0%} |", flush=True)
            is_calibrated = all(LOWEST <= share <= HIGHEST for share in covered.values())
            is_excused = group is scenarios.THIN and (
                warned >= 0.9 or min(covered.values()) >= LOWEST
            )
            if name in scenarios.HEAVY:
                is_excused = min(covered.values()) >= LOWEST
            if not (is_calibrated or is_excused):
                broken.append(name)
    return broken
