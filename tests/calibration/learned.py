"""Coverage with predictions that the product's own models learn, fold by fold."""

import numpy as np
import pandas as pd

from tests.calibration.coverage import coverage, listed
from tests.support import in_memory
from tests.support.specs import ab_spec, log_spec
from unify_spark.learned.boosting import FOLDS, fit_folds

UNITS = 1000


def _cross_fitted(rng, inputs, y, variants):
    """Each row's prediction for each variant of the inputs, by the model that has not seen it."""
    folds, predictions = rng.integers(0, FOLDS, len(y)), np.zeros((len(variants), len(y)))
    for fold, model in enumerate(fit_folds(inputs, y, folds, [], 0)):
        rows = pd.concat([variant[folds == fold] for variant in variants])
        predictions[:, folds == fold] = model.predict(rows).reshape(len(variants), -1)
    return predictions


def mlrate(rng, replications):
    """With no effect the models do not depend on the arms, so a batch deals one population anew."""
    inputs = pd.DataFrame(rng.normal(size=(UNITS, 2)), columns=["x", "z"])
    y = (inputs.x**2 + np.sin(2 * inputs.z)).to_numpy() + rng.normal(size=UNITS)
    (learned,) = _cross_fitted(rng, inputs, y, [inputs])
    order = np.argsort(rng.random((replications, UNITS)))
    arms = {
        arm: in_memory.plain_vector(y[rows], g=learned[rows])
        for arm, rows in zip("ba", np.split(order, [UNITS // 2], axis=1), strict=True)
    }
    return in_memory.experiment(arms), ab_spec({"features": ["x"]}, estimators=["mlrate"]), 0


def reward_model(rng, replications):
    """The log takes the better action three times in ten, and the policy seven."""
    x, action = rng.random((replications, UNITS)), rng.random((replications, UNITS)) < 0.3
    y = 1.0 * (rng.random(x.shape) < 0.1 + 0.4 * x + 0.3 * x * action)
    predictions = []
    for i in range(replications):
        inputs = pd.DataFrame({"x": x[i], "action": 1.0 * action[i]})
        variants = [inputs.assign(action=taken) for taken in (0.0, 1.0)]
        predictions.append(_cross_fitted(rng, inputs, y[i], variants))
    off, on = np.swapaxes(predictions, 0, 1)
    weights, logged = np.where(action, 7 / 3, 3 / 7), np.where(action, on, off)
    vectors = in_memory.weighted_vectors(
        y, weights, 1, logged, 0.7 * on + 0.3 * off, 0.3 * on + 0.7 * off
    )
    metric = {"prediction": "f", "policy_predictions": {"new": "v", "old": "v"}}
    spec = log_spec(metric, estimators=["dr", "beta_dr"])
    return in_memory.experiment({None: vectors}), spec, 0.4 * 0.15


def section():
    broken = []
    print("\n| learned, 1,000 units | replications | coverage |\n|---|--:|---|")
    for scenario, replications in ((mlrate, 1000), (reward_model, 100)):
        found = coverage(scenario, replications)
        covered = {estimator: shares["covered"] for estimator, shares in found.items()}
        print(f"| `{scenario.__name__}` | {replications:,} | {listed(covered)} |", flush=True)
        if min(covered.values()) < 0.95 - 3 * np.sqrt(0.95 * 0.05 / replications):
            broken.append(scenario.__name__)
    return broken
