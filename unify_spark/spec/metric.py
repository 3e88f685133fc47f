"""One metric of a spec."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from unify_spark.errors import SpecError
from unify_spark.spec.inference import Amount, amount
from unify_spark.spec.limits import MAX_ACTIONS, MAX_COVARIATES
from unify_spark.spec.source import Fact
from unify_spark.spec.values import (
    FLAG,
    LABEL,
    TEXT,
    Kind,
    Section,
    choice,
    key,
    list_of,
    mapping_of,
    number,
    section,
    whole,
)

_FACT = section(Fact)
_FACT_OR_NAME = Kind(
    lambda value: TEXT.read(value) if isinstance(value, str) else _FACT.read(value),
    {"anyOf": [{"type": "string"}, _FACT.schema]},
)
_DAYS = whole(1, 3660)


@dataclass(frozen=True, kw_only=True)
class RewardModel(Section):
    action: str = key(TEXT, "The action that was logged.", required=True)
    features: tuple[str, ...] = key(list_of(TEXT), "The context of a decision.", ())
    policies: Mapping[str, Mapping[str, str]] = key(
        mapping_of(LABEL, mapping_of(LABEL, TEXT)),
        "For each policy, its probability of each action.",
        required=True,
    )

    def _check(self) -> None:
        if len(self.actions) > MAX_ACTIONS:
            raise SpecError(f"policies: {len(self.actions)} actions; the limit is {MAX_ACTIONS}")

    @property
    def actions(self) -> list[str]:
        return sorted({action for chances in self.policies.values() for action in chances})


@dataclass(frozen=True, kw_only=True)
class Metric(Section):
    """What is measured. Fields that name data take a column or a Spark SQL expression."""

    name: str = key(TEXT, "The metric's name in results.", required=True)
    outcome: str = key(TEXT, "The number measured on each row.", required=True)
    denominator: str | None = key(TEXT, "Makes the metric a ratio of two means.")
    covariates: tuple[str, ...] = key(list_of(TEXT), "Values from before exposure.", ())
    prediction: str | None = key(TEXT, "f(x), or f(x, a) when policy_predictions is given.")
    policy_predictions: Mapping[str, str] = key(
        mapping_of(LABEL, TEXT), "For each policy, the sum over a of pi(a|x) f(x, a).", {}
    )
    missing: str = key(choice("drop", "zero", "error"), "What a null outcome means.", "drop")
    aggregate: str = key(choice("sum", "mean", "max"), "How a unit's rows combine.", "sum")
    fact: Fact | str | None = key(_FACT_OR_NAME, "The event table, or its name under `facts`.")
    window_days: int | None = key(_DAYS, "Count events for this many days after first exposure.")
    complete_windows: bool = key(FLAG, "Leave out units whose window is still open.", False)
    pre_period_days: int | None = key(
        _DAYS, "Use the metric's own value over this many days before exposure as a covariate."
    )

    features: tuple[str, ...] = key(list_of(TEXT), "Pre-exposure values to learn f(x) from.", ())
    reward_model: RewardModel | None = key(section(RewardModel), "Learn f(x, a) from the log.")
    cap: Amount | None = key(amount(), "Winsorise at a value, or at a percentile such as 99%.")
    quantile: float | None = key(number(0, 1), "Compare this quantile instead of the mean.")
    direction: str = key(choice("higher", "lower"), "Which way is better.", "higher")
    one_sided: bool = key(FLAG, "Test only for an improvement.", False)
    margin: Amount | None = key(
        amount(above=0), "Makes a guardrail: the harm to rule out, as a value or such as 1%."
    )
    role: str | None = key(choice("goal", "guardrail", "secondary"), "Its part in the decision.")

    def _check(self) -> None:
        for name in (
            "denominator",
            "covariates",
            "prediction",
            "features",
            "pre_period_days",
            "cap",
        ):
            if self.quantile and getattr(self, name):
                raise SpecError(f"quantile cannot be combined with {name}")
        if self.cap and self.cap.is_percent and self.cap.value <= 0.5:
            raise SpecError("cap: this upper limit would flatten most units; write such as 99%")
        if self.reward_model and self.prediction:
            raise SpecError("give prediction or reward_model, not both")
        if self.margin and self.one_sided:
            raise SpecError("a guardrail's margin is already tested on one side; drop one_sided")
        if self.margin and self.role not in (None, "guardrail"):
            raise SpecError(f"a margin makes a guardrail, so the role cannot be {self.role}")
        if self.role == "guardrail" and self.one_sided:
            raise SpecError("one_sided would hide the harm that a guardrail watches for; drop it")
        if len(self.covariates) > MAX_COVARIATES:
            raise SpecError(f"{len(self.covariates)} covariates; the limit is {MAX_COVARIATES}")
        if self.policy_predictions and not self.prediction:
            raise SpecError("policy_predictions needs prediction, the model at the logged action")
        for name in ("window_days", "pre_period_days"):
            if getattr(self, name) and not self.fact:
                raise SpecError(f"{name} needs fact, the table of events")
        if self.complete_windows and not self.window_days:
            raise SpecError("complete_windows needs window_days")
        if self.constant_denominator == 0:
            raise SpecError("denominator: cannot be 0")

    @property
    def good_sign(self) -> int:
        return 1 if self.direction == "higher" else -1

    @property
    def is_mergeable(self) -> bool:
        """Whether the moments of separate rows add up to those of all of them."""
        pooled_cap = self.cap and self.cap.is_percent
        return not (pooled_cap or self.quantile or self.features or self.reward_model)

    @property
    def constant_denominator(self) -> float | None:
        """The denominator's value when it is a plain number."""
        try:
            value = float(self.denominator or "")
        except ValueError:
            return None
        return value if math.isfinite(value) else None

    @property
    def has_context_prediction(self) -> bool:
        """A prediction that saw the action is no covariate: it would absorb the effect."""
        return self.prediction is not None and not self.policy_predictions

    @property
    def has_covariates(self) -> bool:
        return bool(self.covariates or self.pre_period_days or self.has_context_prediction)
