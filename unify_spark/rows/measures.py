"""A spec's metrics as features of single rows, each with the way that it rolls up to a unit."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from unify_spark.engine import sql
from unify_spark.moments import features
from unify_spark.moments.experiment import VectorKey
from unify_spark.moments.features import DENOMINATOR, OUTCOME, RESIDUAL, WEIGHT, WEIGHT_GAP
from unify_spark.rows.inputs import Inputs
from unify_spark.rows.plan import VectorPlan
from unify_spark.rows.reward_model import RewardJob, plan_reward_model
from unify_spark.spec import Metric, Spec
from unify_spark.spec.values import located
from unify_spark.tables.table import Field, label_sql


class Measure(NamedTuple):
    """SQL over the inputs, null or NaN where missing.

    `rollup` is a metric's aggregate, or `events` to keep them all, or `initial` for the value on
    a unit's first row.
    """

    sql: str
    rollup: str = "sum"


class Weights(NamedTuple):
    """A pair of policies' probabilities over the logging policy's."""

    control: str
    gap: str
    unclipped: Mapping[str, str]


@dataclass(frozen=True)
class Measurer:
    spec: Spec
    inputs: Inputs
    arm: Field | None
    _reward_jobs: dict[str, RewardJob] = field(default_factory=dict)

    def vectors(self) -> dict[VectorKey, VectorPlan[Measure]]:
        """Sorted by name, so that reordering a spec changes nothing that is stored."""
        weights = self._weights()
        policy_columns = frozenset(self.inputs.columns_read)
        vectors = {
            VectorKey(None, policy): replace(self._weight_vector(pair), columns=policy_columns)
            for policy, pair in weights.items()
        }
        for metric in sorted(self.spec.metrics, key=lambda metric: metric.name):
            self.inputs.columns_read.clear()
            with located(f"metrics: {metric.name!r}"):
                if metric.reward_model:
                    outcome = outcome_values(metric, self.inputs)[OUTCOME]
                    with located("reward_model"):
                        job = plan_reward_model(self.spec, metric, outcome, self.inputs)
                    self._reward_jobs[metric.name] = job
                own = {VectorKey(metric.name): self._plain_vector(metric)} if self.arm else {}
                for policy, pair in weights.items():
                    own[VectorKey(metric.name, policy)] = self._weighted_vector(
                        metric, policy, pair
                    )
            columns = policy_columns | self.inputs.columns_read
            vectors |= {key: replace(vector, columns=columns) for key, vector in own.items()}
        return vectors

    @property
    def reward_jobs(self) -> list[RewardJob]:
        return list(self._reward_jobs.values())

    def _plain_vector(self, metric: Metric) -> VectorPlan[Measure]:
        values, tallies = {}, {}
        events = None
        if not metric.facts:
            outcomes = outcome_values(metric, self.inputs)
            values = {name: Measure(value, metric.aggregate) for name, value in outcomes.items()}
            tallies = self._missing_rows(metric, outcomes[OUTCOME])
            if metric.is_of_events:
                events = Measure(outcomes[OUTCOME], "events")
                values = {OUTCOME: Measure(f"IF({is_missing(outcomes[OUTCOME])}, 0D, 1D)")}
            elif metric.at_least is not None and not self.spec.unit:
                values = {OUTCOME: Measure(reaches(outcomes[OUTCOME], metric.at_least))}
        # A later row's value may already hold some of the effect.
        before = "initial" if self.spec.source.time else "mean"
        levels = {}
        with located("covariates"):
            numbers, categories = self.inputs.by_kind(metric.covariates)
        for position, text in enumerate(metric.covariates):
            if text in categories:
                levels[features.covariate(position)] = text
            else:
                values[features.covariate(position)] = Measure(numbers[text], before)
        with located("features"):
            numbers, categories = self.inputs.by_kind(metric.features)
        context = [Measure(value, before) for value in numbers.values()]
        if metric.has_context_prediction or not self.spec.policies:
            predictions = self._predictions(metric)
            values |= {name: Measure(value, before) for name, value in predictions.items()}
        return VectorPlan(
            values,
            tallies,
            frozenset(),
            levels,
            context,
            categories,
            metric.caps,
            metric.quantile,
            events,
        )

    def _weighted_vector(self, metric: Metric, policy: str, pair: Weights) -> VectorPlan[Measure]:
        outcomes = outcome_values(metric, self.inputs)
        variables = dict(outcomes)
        if metric.constant_denominator:
            del variables[DENOMINATOR]
        values = {WEIGHT: pair.control, WEIGHT_GAP: pair.gap}
        tallies = self._missing_rows(metric, outcomes[OUTCOME])
        tallies[features.HIGHEST] = Measure(outcomes[OUTCOME], "max")
        tallies[features.LOWEST_NEGATED] = Measure(f"-{outcomes[OUTCOME]}", "max")
        if predictions := self._predictions(metric):
            # Without a prediction the model is zero for every action, and the row is plain IPS.
            filled = {name: f"coalesce(nanvl({v}, 0D), 0D)" for name, v in predictions.items()}
            logged = filled[features.PREDICTION]
            control = filled.get(features.policy_prediction(self.spec.control), logged)
            variables[RESIDUAL] = f"({outcomes[OUTCOME]} - {logged})"
            values[features.MODEL] = control
            if len(predictions) > 1:
                values[features.MODEL_GAP] = (
                    f"({filled[features.policy_prediction(policy)]} - {control})"
                )
            unpredicted = is_missing(predictions[features.PREDICTION])
            tallies[features.UNPREDICTED] = Measure(f"IF({unpredicted}, 1D, 0D)")
        certain = frozenset(values.values())
        products = {
            features.weighted(weight, name): (values[weight], value)
            for weight in (WEIGHT, WEIGHT_GAP)
            for name, value in variables.items()
        }
        values |= {name: f"({weight} * {value})" for name, (weight, value) in products.items()}
        if self.arm:
            values |= outcomes
        if self.spec.unit:
            values[features.DECISIONS] = "1D"
            absent = is_missing(outcomes[OUTCOME])
            values = {name: f"IF({absent}, NULL, {value})" for name, value in values.items()}
        vector = VectorPlan({n: Measure(v, metric.aggregate) for n, v in values.items()}, tallies)
        # A unit's total of a product is not the product of its totals.
        return vector if self.spec.unit else replace(vector, products=products, certain=certain)

    def _weight_vector(self, pair: Weights) -> VectorPlan[Measure]:
        values = {WEIGHT: Measure(pair.control), WEIGHT_GAP: Measure(pair.gap)}
        if self.spec.unit:
            values[features.DECISIONS] = Measure("1D")
        tallies = {}
        for side, weight in pair.unclipped.items():
            tallies[features.largest(side)] = Measure(weight, "max")
            if clip := self.spec.clip:
                tallies[features.clipped(side)] = Measure(
                    f"IF({weight} > {sql.double(clip)}, 1D, 0D)"
                )
                tallies[features.clipped_weight(side)] = Measure(
                    f"greatest({weight} - {sql.double(clip)}, 0D)"
                )
        certain = frozenset(() if self.spec.unit else (pair.control, pair.gap))
        return VectorPlan(values, tallies, certain=certain)

    def _missing_rows(self, metric: Metric, outcome: str) -> dict[str, Measure]:
        """Only a roll-up needs this count; otherwise it is the rows that the vector lacks."""
        if not self.spec.unit or metric.missing != "drop":
            return {}
        return {features.MISSING: Measure(f"IF({is_missing(outcome)}, 1D, 0D)")}

    def _predictions(self, metric: Metric) -> dict[str, str]:
        """All of a row's predictions are missing if one is: a partial model would bias DR."""
        if metric.reward_model:
            return dict(self._reward_jobs[metric.name].outputs)
        if not metric.prediction:
            return {}
        with located("prediction"):
            values = {features.PREDICTION: self.inputs.number(metric.prediction)}
        for policy, text in sorted(metric.policy_predictions.items()):
            with located(f"policy_predictions: {policy}"):
                values[features.policy_prediction(policy)] = self.inputs.number(text)
        return missing_together(values)

    def _weights(self) -> dict[str, Weights]:
        spec = self.spec
        if spec.propensity:
            with located("propensity"):
                logging = self.inputs.propensity(spec.propensity)
        chances = {}
        for policy, text in sorted(spec.policies.items()):
            with located(f"policies: {policy}"):
                is_logger = text == spec.propensity
                chances[policy] = logging if is_logger else self._chance(policy, text)
        weights = {}
        for policy in sorted(spec.candidates):
            treatment, control = chances[policy], chances[spec.control]
            if self.arm:
                share = spec.planned[policy] / (spec.planned[policy] + spec.planned[spec.control])
                mixture = f"{sql.double(share)} * {treatment} + {sql.double(1 - share)} * {control}"
                # It is zero only on rows of a third arm, which this pair never reads.
                logging = f"coalesce(nullif({mixture}, 0D), 1D)"
            treatment, control, gap = (
                "1D" if chance == logging else f"({chance} / {logging})"
                for chance in (treatment, control, f"({treatment} - {control})")
            )
            unclipped = {features.TREATMENT_SIDE: treatment, features.CONTROL_SIDE: control}
            if spec.clip:
                treatment, control = (
                    f"least({w}, {sql.double(spec.clip)})" for w in (treatment, control)
                )
                gap = f"({treatment} - {control})"
            weights[policy] = Weights(control, gap, unclipped)
        return weights

    def _chance(self, policy: str, text: str) -> str:
        if not self.arm:
            return self.inputs.probability(text)
        table = self.inputs.table
        arm = label_sql(self.arm.sql, self.arm.type)
        in_arm = f"lower({arm}) = {sql.string(policy.lower())}"
        impossible = f"{table.number(text).sql} = 0 AND {in_arm}"
        problem = f"of arm {policy!r} where its own policy gives the logged action no chance"
        trip = table.guard(
            impossible, f"policy probability {text!r}", problem, "NULL", "are two policies swapped?"
        )
        checked = self.inputs.projection.add(f"IF({impossible}, {trip}, 0D)")
        return f"({self.inputs.probability(text, f'{arm} IS NOT NULL')} + {checked})"


def outcome_values(metric: Metric, inputs: Inputs) -> dict[str, str]:
    """A row's outcome, and its denominator if the metric has one."""
    texts = {OUTCOME: ("outcome", metric.outcome), DENOMINATOR: ("denominator", metric.denominator)}
    values = {}
    for name, (place, text) in texts.items():
        with located(place):
            if text and metric.aggregate == "distinct":
                values[name] = inputs.hashed(text)
            elif text:
                values[name] = inputs.number(text, metric.missing)
    return missing_together(values)


def reaches(value: str, threshold: float) -> str:
    return f"CAST(nanvl({value}, NULL) >= {sql.double(threshold)} AS DOUBLE)"


def is_missing(value: str) -> str:
    return f"nanvl({value}, NULL) IS NULL"


def missing_together(values: Mapping[str, str]) -> dict[str, str]:
    if len(values) == 1:
        return dict(values)
    absent = sql.any_of(map(is_missing, values.values()))
    return {name: f"IF({absent}, NULL, {value})" for name, value in values.items()}
