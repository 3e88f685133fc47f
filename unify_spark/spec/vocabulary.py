"""The names that a spec may list under `estimators` and `accept`.

Their records belong to the statistics wing, which the spec may not import. So each catalog enters
its names here when the package is loaded.
"""

from collections.abc import Callable
from dataclasses import dataclass

from unify_spark.spec.metric import Metric


@dataclass(frozen=True)
class Needs:
    """Where an estimator applies. `described` completes the sentence "it needs ...".

    One that `is_default` is used when a spec lists none: in a test if it needs `arms`, and
    otherwise wherever there are policies.
    """

    arms: bool = False
    metric_has: Callable[[Metric], object] = lambda metric: True
    described: str = "a metric that is not a quantile"
    is_default: bool = False


ESTIMATOR_NEEDS: dict[str, Needs] = {}
ESTIMATOR_NAMES: list[str] = []
CHECK_NAMES: list[str] = []


def add_estimator(name: str, needs: Needs) -> None:
    ESTIMATOR_NEEDS[name] = needs
    ESTIMATOR_NAMES.append(name)
