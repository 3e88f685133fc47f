"""How many units there are, found out only as exactly as a choice of plan needs."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class UnitCount:
    """The `stored` units, and those of `rows` source rows, which `estimate` takes a pass to count.
    A unit counts once for each of its experiments."""

    rows: int = 0
    estimate: Callable[[], int] = int
    stored: int = 0

    def is_at_most(self, limit: int) -> bool:
        room = limit - self.stored
        return room >= 0 and (self.rows <= room or self.estimate() <= room)

    @property
    def roughly(self) -> int:
        """Within a factor of two, or as estimated."""
        return self.stored + (self.rows if self.rows <= self.stored else self.estimate())
