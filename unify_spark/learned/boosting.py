"""Gradient-boosted models, cross-fitted so that none predicts a unit that it was trained on."""

import importlib.util
from collections.abc import Sequence
from typing import Any

from unify_spark.errors import SetupError
from unify_spark.moments.state import Array

FOLDS = 5
_FEWEST_ROWS = 50
_MOST_CATEGORIES = 250


def require_learner() -> None:
    for module in ("sklearn", "pandas", "pyarrow"):
        if importlib.util.find_spec(module) is None:
            raise SetupError(f"{module} is not installed; run: pip install 'unify-spark[ml]'")


def fit_folds(
    inputs: Any, target: Array, folds: Array, categorical: Sequence[str], seed: int
) -> list[Any]:
    """For each fold, a model of the other folds' rows. `inputs` is a pandas DataFrame."""
    return [_fit(inputs[folds != k], target[folds != k], categorical, seed) for k in range(FOLDS)]


def _fit(inputs: Any, target: Array, categorical: Sequence[str], seed: int) -> Any:
    from sklearn.compose import make_column_transformer
    from sklearn.dummy import DummyRegressor
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import OrdinalEncoder

    numeric = [name for name in inputs if name not in categorical and inputs[name].nunique() > 1]
    if len(target) < _FEWEST_ROWS or not (numeric or categorical):
        mean = float(target.mean()) if len(target) else 0.0
        return DummyRegressor(strategy="constant", constant=mean).fit([[0]], [0])
    encoder = OrdinalEncoder(
        handle_unknown="use_encoded_value",
        unknown_value=float("nan"),
        max_categories=_MOST_CATEGORIES,
    )
    columns = make_column_transformer((encoder, list(categorical)), ("passthrough", numeric))
    trees = HistGradientBoostingRegressor(
        max_iter=300,
        early_stopping=True,
        categorical_features=list(range(len(categorical))) or None,
        random_state=seed,
    )
    return make_pipeline(columns, trees).fit(inputs, target)
