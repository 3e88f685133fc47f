"""A look at the first rows, to learn which vectors can skip the sums that missing values need.

A metric that may lack values needs its own sums of each covariate. Complete metrics share them.
"""

from unify_spark.engine import sql
from unify_spark.moments.experiment import VectorKey
from unify_spark.rows.plan import Rows

PILOT_ROWS = 4096


def complete_vectors(rows: Rows) -> set[VectorKey]:
    """The vectors with nothing missing in the pilot. Only speed depends on the answer."""
    # Adding propagates both null and NaN.
    gaps = [
        f"IF(nanvl({' + '.join(vector.values.values())}, NULL) IS NULL, '?', '.')"
        for vector in rows.vectors.values()
    ]
    pilot = rows.frame.selectExpr(f"concat_ws({sql.string('')}, {', '.join(gaps)})")
    with rows.guards.explained():
        patterns = {row[0] for row in pilot.limit(PILOT_ROWS).collect()}
    return {key for i, key in enumerate(rows.vectors) if all(p[i] == "." for p in patterns)}
