import numpy as np
import pandas as pd
import pytest

from tests.support import tables
from tests.support.specs import ab_spec, figures, log_spec
from unify_spark import DataError, analyze


@pytest.fixture(scope="module")
def nonlinear():
    rng = np.random.default_rng(0)
    n = 4000
    table = pd.DataFrame(
        {
            "id": range(n),
            "arm": rng.choice(["a", "b"], n),
            "os": rng.choice(["ios", "web", None], n),
        }
    )
    table["u"], table["v"], table["noise"] = rng.normal(size=(3, n))
    signal = 3 * np.sin(2 * table.u) + table.v**2 * np.where(table.os == "ios", 2, -1)
    table["y"] = signal + 0.3 * (table.arm == "b") + rng.normal(size=n)
    table.loc[::50, "u"] = None
    return table


def test_mlrate_leaves_under_half_of_cupeds_variance_whatever_the_partitions(spark, nonlinear):
    spec = ab_spec({"covariates": ["u", "v", "os"], "features": ["u", "v", "os"]}, unit="id")
    card = analyze(spark.createDataFrame(nonlinear), spec)
    learned = card.row("y")
    assert learned.estimator == "mlrate"
    assert learned.std_error**2 < 0.5 * card.row("y", "cuped").std_error ** 2
    assert learned.ci_lower < 0.3 < learned.ci_upper
    shuffled = spark.createDataFrame(nonlinear.sample(frac=1, random_state=0)).repartition(3)
    assert figures(analyze(shuffled, spec).row("y")) == pytest.approx(figures(learned), rel=1e-9)


def test_no_unit_is_predicted_by_a_model_that_saw_it(spark, nonlinear):
    """Only a model that had seen a unit could tell its noise from its name."""
    repeated = nonlinear.head(200).loc[np.repeat(np.arange(200), 30)]
    spec = ab_spec({"outcome": "noise", "features": ["string(id)"]})
    assert analyze(spark.createDataFrame(repeated), spec).row("y").variance_reduction < 0.1


def reward_model(**policies):
    chances = {name: {a: f"{column}_{a}" for a in range(4)} for name, column in policies.items()}
    return {"reward_model": {"action": "action", "features": ["context"], "policies": chances}}


def test_a_learned_reward_model_is_nearly_as_good_as_the_true_one(spark):
    data = spark.createDataFrame(tables.decisions(4000))
    true_model = {"prediction": "f", "policy_predictions": {"new": "v_new", "old": "v_old"}}
    metrics = [
        {"name": "learned", "outcome": "y", **reward_model(new="p_new", old="p_old")},
        {"name": "true", "outcome": "y", **true_model},
    ]
    card = analyze(data, log_spec(metrics=metrics))
    learned, true = card.row("learned", "beta_dr"), card.row("true", "beta_dr")
    assert learned.std_error < 1.1 * true.std_error < card.row("true", "beta_ips").std_error
    assert learned.estimate == pytest.approx(true.estimate, abs=true.std_error)
    with pytest.raises(DataError, match="probabilities for 'new'.*logged action"):
        analyze(data, log_spec(reward_model(new="p_alt", old="p_old")))
