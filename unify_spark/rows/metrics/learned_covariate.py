"""The prediction f(x) that `mlrate` adjusts for, learned from a metric's `features`."""

from dataclasses import replace

from unify_spark.learned.cross_fitting import CrossFit
from unify_spark.moments import features
from unify_spark.rows.plan import Rows
from unify_spark.tables.table import label_sql


def with_learned_covariates(rows: Rows, seed: int) -> Rows:
    """Takes one pass for each metric that has features."""
    frame, vectors = rows.frame, dict(rows.vectors)
    for position, (key, vector) in enumerate(rows.vectors.items()):
        if not (vector.context or vector.context_labels):
            continue
        labels = [label_sql(*rows.labels[name]) for name in vector.context_labels]
        fit = CrossFit(vector.context, labels, rows.identity.of([*vector.context, *labels]), seed)
        outcome, denominator = (
            vector.values.get(x) for x in (features.OUTCOME, features.DENOMINATOR)
        )
        with rows.guards.explained():
            models = fit.train(rows.frame.where(rows.used), str(outcome), denominator)
        frame = frame.withColumn(f"learned{position}", fit.predictions(models)[0])
        vectors[key] = replace(
            vector, values={**vector.values, features.LEARNED: f"learned{position}"}
        )
    if frame is rows.frame:
        return rows
    return replace(rows, frame=frame, vectors=vectors, is_columnar=lambda: False)
