"""Trains on a bounded sample on the driver, and scores every row on the executors."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.functions import pandas_udf

from unify_spark.engine import sql
from unify_spark.learned.boosting import FOLDS, fit_folds, require_learner
from unify_spark.learned.identity import Identity
from unify_spark.learned.sampling import first_by_draw

TRAINING_ROWS = 200_000
TRAINING_NUMBERS = 5_000_000

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CrossFit:
    """`numbers` and `labels` are the model's inputs, and `identity` decides the fold; all SQL.

    The fold must not depend on the outcome or the action, or a prediction would leak them.
    """

    numbers: Sequence[str]
    labels: Sequence[str]
    identity: Identity
    seed: int

    def train(self, frame: DataFrame, outcome: str, denominator: str | None = None) -> list[Any]:
        """For a ratio, the models learn its linearisation, y - ratio * d."""
        require_learner()
        import pandas as pd

        _log.info("Training a model")
        targets = [f"{outcome} AS y", f"{denominator or '1D'} AS d"]
        rows = frame.selectExpr(f"{self._hash(1)} AS draw", *self._inputs(), *targets)
        rows = rows.where("abs(y) < double('Infinity') AND abs(d) < double('Infinity')")
        size = min(TRAINING_ROWS, TRAINING_NUMBERS // len(rows.columns))
        drawn = first_by_draw(rows, size)
        sample = pd.DataFrame.from_records(drawn, columns=rows.columns)
        if 2 * sample["draw"].nunique() < len(sample) and not self.identity.is_unit:
            _log.warning(
                "many rows are alike and share a fold; set unit, so that the model learns more"
            )
        target = sample["y"].to_numpy(float)
        if denominator and sample["d"].sum():
            target = target - target.sum() / sample["d"].sum() * sample["d"].to_numpy(float)
        categorical = [f"label{i}" for i in range(len(self.labels))]
        numeric = {f"number{i}": float for i in range(len(self.numbers))}
        inputs = sample[[*numeric, *categorical]].astype(numeric)
        return fit_folds(inputs, target, sample["fold"].to_numpy(), categorical, self.seed)

    def predictions(self, models: Sequence[Any], actions: Sequence[str] = ()) -> Column:
        """An array: the prediction at each of `actions` in place of the last label, or the one
        prediction for the row as it is."""
        last_label = f"label{len(self.labels) - 1}"

        # Self-contained, so that executors need scikit-learn but not this package.
        def predict(rows: Any) -> Any:
            import numpy as np
            import pandas as pd

            scores = np.zeros((len(rows), len(actions) or 1))
            for fold, model in enumerate(models):
                own = (rows["fold"] == fold).to_numpy()
                inputs = rows[own].drop(columns="fold")
                for i, action in enumerate(actions or [None]) if own.any() else ():
                    given = inputs if action is None else inputs.assign(**{last_label: action})
                    scores[own, i] = model.predict(given)
            return pd.Series(list(scores))

        import pandas as pd

        predict.__annotations__ = {"rows": pd.DataFrame, "return": pd.Series}
        scorer: Any = pandas_udf(predict, "array<double>")  # type: ignore[call-overload]
        column: Column = scorer(F.expr(f"struct({', '.join(self._inputs())})"))
        return column

    def _hash(self, stream: int) -> str:
        return f"xxhash64({self.seed}, {stream}, {', '.join(self.identity.columns) or '0'})"

    def _inputs(self) -> list[str]:
        return [
            f"pmod({self._hash(0)}, {FOLDS}) AS fold",
            *[
                f"IF(abs({value}) < double('Infinity'), {value}, NULL) AS number{i}"
                for i, value in enumerate(self.numbers)
            ],
            *[f"coalesce({v}, {sql.string('')}) AS label{i}" for i, v in enumerate(self.labels)],
        ]
