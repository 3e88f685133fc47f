"""How often any of thirty sequential intervals misses the truth."""

from tests.calibration import scenarios
from tests.calibration.coverage import error_over_looks, listed


def section():
    broken = []
    print("\n| 30 looks | ever wrong |\n|---|---|")
    for name, outcome in scenarios.OUTCOMES.items():
        for split, share in scenarios.SPLITS.items():
            errors = error_over_looks(outcome, share, 2000)
            print(f"| {name}, {split} | {listed(errors)} |", flush=True)
            if max(errors.values()) > 0.05:
                broken.append(f"sequential {name}, {split}")
    errors = error_over_looks(scenarios.binary, 0.5, 2000, sequential=False)
    print(f"| binary, 10%, 50/50, without `sequential` | {listed(errors)} |")
    return broken
