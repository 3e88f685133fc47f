"""Whether a ranker's log holds the items that each ranker would put before the user."""

from collections.abc import Iterator

from unify_spark.checks.findings import Finding
from unify_spark.checks.record import EVERY_ESTIMATOR, DataCheck
from unify_spark.checks.subjects import Arm, Experiment
from unify_spark.estimators.pairing import Pairing
from unify_spark.moments import features
from unify_spark.moments.experiment import VectorKey
from unify_spark.moments.features import CONTROL_SIDE, TREATMENT_SIDE
from unify_spark.spec.designs import RankingLog

_ROUNDING = 1e-9
_TOLERATED_TIES = 0.01


def missing_looks(pairing: Pairing, candidate: str, side: str) -> float:
    """For each row of the log, the looks that a ranker gives to items which were never shown.
    Such an item may have no row, and then shows only as a position that the ranker left empty."""
    totals = _totals(pairing, candidate)
    wanted = max(_room(totals, side), totals[features.all_looks(side)])
    missing = wanted - totals[features.shown_looks(side)]
    return missing / totals[features.DECISIONS] if missing > _ROUNDING * wanted else 0


def tied_ranks(arm: Arm) -> Iterator[Finding]:
    totals, control = _totals(arm.pairing, arm.treatment), arm.pairing.spec.control
    for side, ranker in ((TREATMENT_SIDE, arm.treatment), (CONTROL_SIDE, control)):
        looks, room = totals[features.all_looks(side)], _room(totals, side)
        if totals[features.shown_looks(side)] > (1 + _TOLERATED_TIES) * room:
            message = (
                f"{ranker} gives out {looks / room - 1:.1%} more looks than its positions "
                "have, so several items of a query seem to share a rank"
            )
            yield Finding("fail", looks / room, message, "break the ties in ranks", subject=ranker)


def query_weight(experiment: Experiment) -> Iterator[Finding]:
    totals = _totals(experiment.pairing, experiment.pairing.treatments[0])
    spread = totals.get(features.STANDS_FOR, 0) - totals.get(features.LEAST_STOOD_FOR, 0)
    if spread > _ROUNDING * totals[features.DECISIONS]:
        message = "the rows of a query differ in weight, so the number of queries is unknown"
        remedy = "keep or drop whole queries, and give their rows one weight"
        yield Finding("fail", None, message, remedy)


def _room(totals: dict[str, float], side: str) -> float:
    """The looks at as many positions as the log filled, or down to the ranker's last item."""
    return max(totals[features.LOGGED_LOOKS], totals[features.looks_to_depth(side)])


def _totals(pairing: Pairing, candidate: str) -> dict[str, float]:
    moments = pairing.moments
    vector = moments.vectors[VectorKey(None, candidate)].take(moments.totals())
    state = vector.moments
    sums = dict(zip(state.features, (state.n @ state.mean).tolist(), strict=True))
    return sums | {name: float(values.sum()) for name, values in vector.tallies.items()}


CHECKS = (
    DataCheck(
        name="tied_ranks",
        plain_words="A ranker puts several items in one position",
        withholds=EVERY_ESTIMATOR,
        design=RankingLog,
        of_arm=tied_ranks,
    ),
    DataCheck(
        name="query_weight",
        plain_words="The rows of a query were sampled apart",
        withholds=EVERY_ESTIMATOR,
        design=RankingLog,
        of_experiment=query_weight,
    ),
)
