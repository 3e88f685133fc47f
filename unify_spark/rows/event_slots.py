"""Where the totals of events lie on their way to a unit's row.

Events are added up by unit and period, and those before exposure are a period of their own. No
total has events on both sides of the exposure, so one from each side can share a slot.
"""

from collections import Counter
from collections.abc import Callable, Sequence

from pyspark.sql import DataFrame

from unify_spark.engine.frames import aggregate
from unify_spark.rows.accumulators import Accumulator
from unify_spark.rows.horizons import ONCE, PERIODS
from unify_spark.rows.source_totals import KEYS

_PERIODS = (*PERIODS, ONCE)


class EventSlots:
    def __init__(self, totals: Sequence[Accumulator]) -> None:
        taken: Counter[tuple[str, bool]] = Counter()
        slots: dict[tuple[str, int], list[Accumulator]] = {}
        for total in totals:
            slots.setdefault((total.kind, taken[total.kind, total.is_once]), []).append(total)
            taken[total.kind, total.is_once] += 1
        self._by_storage: dict[str, list[list[Accumulator]]] = {}
        for sharing in slots.values():
            self._by_storage.setdefault(sharing[0].storage, []).append(sharing)

    def filled(
        self, events: DataFrame, period: str, value: Callable[[Accumulator], str]
    ) -> DataFrame:
        """A row for each unit and period. `period` is SQL for a position among PERIODS."""
        values: list[str] = []
        arrays = []
        for storage, slots in self._by_storage.items():
            totals = []
            for sharing in slots:
                sides = {total.is_once: value(total) for total in sharing}
                own = value(sharing[0])
                if len(sides) > 1:
                    own = f"IF(elapsed < 0L, {sides[True]}, {sides[False]})"
                totals.append(sharing[0].of_rows(f"slot{len(values)}"))
                values.append(f"{own} AS slot{len(values)}")
            arrays.append(f"array({', '.join(totals)}) AS event_{storage}")
        if any(total.is_once for slots in self._by_storage.values() for s in slots for total in s):
            period = f"IF(elapsed < 0L, {_PERIODS.index(ONCE)}, {period})"
        rows = events.selectExpr(*KEYS, "instant", f"{period} AS period", *values)
        return aggregate(rows, [*KEYS, "period"], arrays)

    def gathering(self) -> list[str]:
        """The aggregates that put a unit's periods side by side. Each has one row to choose from,
        and `max` keeps half the state that `first` does."""
        return [
            f"max(IF(period = {i}, event_{storage}, NULL)) AS event_{period}_{storage}"
            for storage in self._by_storage
            for i, period in enumerate(_PERIODS)
        ]

    def value(self, total: Accumulator, period: str) -> str:
        """SQL over the gathered row."""
        slot = next(i for i, each in enumerate(self._by_storage[total.storage]) if total in each)
        return f"get(event_{period}_{total.storage}, {slot})"
