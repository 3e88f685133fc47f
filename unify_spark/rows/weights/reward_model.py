"""DR's reward model f(x, a), learned from the log itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from unify_spark.engine import sql
from unify_spark.learned.cross_fitting import CrossFit
from unify_spark.learned.identity import Identity
from unify_spark.moments import features
from unify_spark.rows.inputs import Inputs
from unify_spark.spec import Metric, Spec
from unify_spark.spec.values import located
from unify_spark.tables.table import label_sql

_TOLERANCE = 0.001


@dataclass(frozen=True)
class RewardJob:
    """All values are SQL over the inputs. `outputs` names the columns that the job fills, and
    `chances` has each policy's probability of each of `actions`."""

    outcome: str
    numbers: Sequence[str]
    labels: Sequence[str]
    logged_action: str
    actions: Sequence[str]
    chances: Mapping[str, Sequence[str]]
    outputs: Mapping[str, str]

    def added_to(self, frame: DataFrame, identity: Identity, seed: int) -> DataFrame:
        known_by = identity.of([*self.numbers, *self.labels])
        fit = CrossFit(self.numbers, [*self.labels, self.logged_action], known_by, seed)
        scores = fit.predictions(fit.train(frame, self.outcome), self.actions)
        position = f"array_position(array({sql.strings(self.actions)}), {self.logged_action})"
        # No policy takes an action outside the list, so its weight is 0 and its prediction moot.
        values = {features.PREDICTION: f"coalesce(get(scores, int({position}) - 1), 0D)"}
        for policy, chances in self.chances.items():
            terms = (f"{chance} * scores[{i}]" for i, chance in enumerate(chances))
            values[features.policy_prediction(policy)] = " + ".join(terms)
        filled = {self.outputs[name]: F.expr(value) for name, value in values.items()}
        return frame.withColumn("scores", scores).withColumns(filled).drop("scores")


def plan_reward_model(spec: Spec, metric: Metric, outcome: str, inputs: Inputs) -> RewardJob:
    model, table = metric.reward_model, inputs.table
    assert model is not None
    with located("features"):
        numbers, categories = inputs.by_kind(model.features)
    with located("action"):
        field = table.as_written(model.action)
    logged = label_sql(field.sql, field.type)
    chances = {}
    for policy, by_action in sorted(model.policies.items()):
        with located(f"policies: {policy}"):
            listed = {sql.string(a): table.number(text).sql for a, text in by_action.items()}
            cases = " ".join(f"WHEN {action} THEN {chance}" for action, chance in listed.items())
            stated = table.number(spec.design.policies[policy]).sql
            # Either slip would bias DR without a trace.
            wrong = (
                f"NOT abs({' + '.join(listed.values())} - 1) < {_TOLERANCE}"
                f" OR NOT abs(CASE {logged} {cases} ELSE 0 END - {stated}) < {_TOLERANCE}"
            )
            problem = "where they do not sum to 1, or differ from policies at the logged action"
            raise_error = table.guard(
                wrong, f"reward_model's probabilities for {policy!r}", problem
            )
            checked = inputs.projection.add(f"IF({wrong}, {raise_error}, 0D)")
            chances[policy] = [
                f"({inputs.probability(by_action[a])} + {checked})" if a in by_action else "0D"
                for a in model.actions
            ]
    names = [features.PREDICTION, *map(features.policy_prediction, chances)]
    number = [each.name for each in spec.metrics].index(metric.name)
    return RewardJob(
        outcome,
        list(numbers.values()),
        [label_sql(*inputs.labels[name]) for name in categories],
        inputs.projection.add(logged),
        model.actions,
        chances,
        {name: f"reward{number}_{i}" for i, name in enumerate(names)},
    )
