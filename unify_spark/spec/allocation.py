"""The planned split between arms, which may change from phase to phase."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date

from unify_spark.errors import SpecError
from unify_spark.spec.values import DAY, LABEL, Section, key, mapping_of, number

SHARES = mapping_of(LABEL, number(least=0))


@dataclass(frozen=True, kw_only=True)
class Phase(Section):
    start: date = key(DAY, "The first day on which units enter at this split.", required=True)
    allocation: Mapping[str, float] = key(SHARES, "Each arm's share, on any scale.", required=True)

    def _check(self) -> None:
        if not any(self.allocation.values()):
            raise SpecError("allocation: no arm has a share")


def mean_shares(allocations: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """The arms that have a share in any of these, each with its mean share."""
    shares: dict[str, float] = {}
    for allocation in allocations:
        for arm, share in allocation.items():
            if share:
                shares[arm] = shares.get(arm, 0) + share / sum(allocation.values())
    return {arm: total / len(allocations) for arm, total in shares.items()}
