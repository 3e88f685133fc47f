"""Ways to get each metric's CUPED effect for arm b. Each gives a list of estimates."""

import numpy as np
from pyspark.sql import functions as F

import unify_spark


def columns(metrics):
    return ["arm", *(f"{kind}{i}" for i in range(metrics) for kind in "yx")]


def spec(metrics, path=None, **keys):
    listed = [
        {"name": f"m{i}", "outcome": f"y{i}", "covariates": [f"x{i}"]} for i in range(metrics)
    ]
    return {
        "name": "bench",
        "source": {"path": path},
        "arm": "arm",
        "control": "a",
        "metrics": listed,
        **keys,
    }


def estimates(card, treatment="b"):
    return [
        r.estimate for r in card.rows if r.headline and r.treatment == treatment and not r.segment
    ]


def ours(path, metrics, **keys):
    return lambda: estimates(unify_spark.run(spec(metrics, path, **keys)))


def one_agg(spark, path, metrics):
    def work():
        wanted = (
            "avg(y{0})",
            "avg(x{0})",
            "var_samp(x{0})",
            "covar_samp(x{0}, y{0})",
            "var_samp(y{0})",
        )
        aggregates = [F.expr(each.format(i)) for i in range(metrics) for each in wanted]
        rows = {
            row[0]: row
            for row in spark.read.parquet(path)
            .groupBy("arm")
            .agg(F.count("*"), *aggregates)
            .collect()
        }
        (n, a), (m, b) = ((rows[arm][1], np.reshape(rows[arm][2:], (metrics, 5)).T) for arm in "ab")
        dy, dx, between = b[0] - a[0], b[1] - a[1], n * m / (n + m)
        cross = (n - 1) * a[3] + (m - 1) * b[3] + between * dx * dy
        return dy - dx * cross / ((n - 1) * a[2] + (m - 1) * b[2] + between * dx * dx)

    return work


def tea_tasting(backend, path, metrics):
    import tea_tasting as tt

    def work():
        experiment = tt.Experiment(
            {f"m{i}": tt.Mean(f"y{i}", f"x{i}") for i in range(metrics)}, variant="arm"
        )
        results = experiment.analyze(
            backend.read_parquet(f"{path}/*.parquet"), "a", all_variants=True
        )
        return [result.effect_size for result in results["a", "b"].values()]

    return work


def assert_agree(results):
    first, *others = [values for values in results.values() if values is not None]
    for values in others:
        np.testing.assert_allclose(values, first, rtol=1e-6, atol=1e-10)
