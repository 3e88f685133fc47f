"""A test's spec, read as one population with no arms."""

from collections.abc import Mapping
from dataclasses import replace

from unify_spark.errors import SpecError
from unify_spark.spec import Spec
from unify_spark.spec.applicability import NEEDS

EVERYONE = "everyone"


def historical_spec(spec: Spec) -> Spec:
    """Whatever depends on an action is dropped, because history has none."""
    if not spec.arm:
        raise SpecError(f"{spec.origin}: power and aa are for A/B tests, and this spec is a log")
    metrics = tuple(
        replace(metric, prediction=None, policy_predictions={}, reward_model=None)
        if metric.policy_predictions or metric.reward_model
        else metric
        for metric in spec.metrics
    )
    estimators = [name for name in spec.estimators if NEEDS[name].arms or not spec.policies]
    if not all(any(NEEDS[name].metric_has(metric) for name in estimators) for metric in metrics):
        estimators = []
    return replace(
        spec,
        arm=f"'{EVERYONE}'",
        control=EVERYONE,
        allocation={},
        policies={},
        clip=None,
        segments=(),
        metrics=metrics,
        estimators=tuple(estimators),
    )


def pair_shares(allocation: Mapping[str, float], control: str) -> tuple[float, float]:
    """The shares of all units in the smallest treatment and in the control; by default halves."""
    if not allocation:
        return 0.5, 0.5
    total = sum(allocation.values())
    smallest = min(share for arm, share in allocation.items() if arm != control)
    return smallest / total, allocation[control] / total
