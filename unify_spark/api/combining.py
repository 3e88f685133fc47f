"""The second stage, which needs no Spark."""

from unify_spark.api.scorecard import Scorecard
from unify_spark.api.specs import load_spec
from unify_spark.moments.experiment import ExperimentMoments
from unify_spark.scorecard.scoring import score
from unify_spark.spec import SpecLike


def combine(moments: ExperimentMoments, spec: SpecLike) -> Scorecard:
    """Turn moments into a scorecard. Needs no Spark.

    The spec may differ from the one that the moments were computed for in any key that does not
    change them, such as `estimators` or `confidence`.
    """
    return Scorecard.joined([score(moments, load_spec(spec))])
