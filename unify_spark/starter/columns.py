"""What a bounded sample shows of a column."""

import re
from collections import Counter
from typing import NamedTuple


class Column(NamedTuple):
    """`kind` is number, time or text. `counts` has the labels of the sampled rows that have one."""

    name: str
    kind: str
    counts: Counter[str]
    smallest: float | None
    largest: float | None

    def is_named(self, pattern: str) -> bool:
        """Whether the pattern matches whole words of the name, however they are joined."""
        words = re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name)).lower()
        return re.search(rf"\b(?:{pattern})\b", words) is not None

    @property
    def is_probability(self) -> bool:
        return self.kind == "number" and 0 <= (self.smallest or 0) <= (self.largest or 0) <= 1
