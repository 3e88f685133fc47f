"""Whether a ranker's log holds the items that each ranker would put before the user."""

from collections.abc import Iterator

from unify_spark.checks.findings import Finding, Scope
from unify_spark.estimators.pairing import Pairing
from unify_spark.moments import features
from unify_spark.moments.experiment import VectorKey
from unify_spark.moments.features import CONTROL_SIDE, TREATMENT_SIDE

_ROUNDING = 1e-9
_TOLERATED_TIES = 0.01


def missing_looks(pairing: Pairing, candidate: str, side: str) -> float:
    """For each row of the log, the looks that a ranker gives to items which were never shown.
    Such an item may have no row, and then shows only as a position that the ranker left empty."""
    totals = _totals(pairing, candidate)
    wanted = max(_room(totals, side), totals[features.all_looks(side)])
    missing = wanted - totals[features.shown_looks(side)]
    return missing / totals[features.DECISIONS] if missing > _ROUNDING * wanted else 0


def ranking_rows(pairing: Pairing) -> Iterator[Finding]:
    spec = pairing.spec
    for candidate in spec.candidates if spec.ranking else ():
        totals = _totals(pairing, candidate)
        for side, ranker in ((TREATMENT_SIDE, candidate), (CONTROL_SIDE, spec.control)):
            looks, room = totals[features.all_looks(side)], _room(totals, side)
            if totals[features.shown_looks(side)] > (1 + _TOLERATED_TIES) * room:
                message = (
                    f"{ranker} gives out {looks / room - 1:.1%} more looks than its positions "
                    "have, so several items of a query seem to share a rank"
                )
                remedy, scope = "break the ties in ranks", Scope(treatments=[candidate])
                yield Finding("tied_ranks", ranker, "fail", looks / room, message, remedy, scope)
        spread = totals.get(features.STANDS_FOR, 0) - totals.get(features.LEAST_STOOD_FOR, 0)
        if candidate == spec.candidates[0] and spread > _ROUNDING * totals[features.DECISIONS]:
            message = "the rows of a query differ in weight, so the number of queries is unknown"
            remedy = "keep or drop whole queries, and give their rows one weight"
            yield Finding("query_weight", None, "fail", None, message, remedy, Scope())


def _room(totals: dict[str, float], side: str) -> float:
    """The looks at as many positions as the log filled, or down to the ranker's last item."""
    return max(totals[features.LOGGED_LOOKS], totals[features.looks_to_depth(side)])


def _totals(pairing: Pairing, candidate: str) -> dict[str, float]:
    moments = pairing.moments
    vector = moments.vectors[VectorKey(None, candidate)].take(moments.totals())
    state = vector.moments
    sums = dict(zip(state.features, (state.n @ state.mean).tolist(), strict=True))
    return sums | {name: float(values.sum()) for name, values in vector.tallies.items()}
