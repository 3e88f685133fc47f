"""What decides a row's fold."""

from collections.abc import Sequence
from typing import NamedTuple


class Identity(NamedTuple):
    """What tells rows apart: the unit, as text so that it hashes alike in any type, or the time."""

    columns: Sequence[str]
    is_unit: bool

    def of(self, context: Sequence[str]) -> "Identity":
        """With no unit, a row is known by its context too."""
        return self if self.is_unit else Identity([*self.columns, *context], False)
