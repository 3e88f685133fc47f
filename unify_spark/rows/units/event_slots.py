"""Where the totals of events lie on their way to a unit's row.

Events are added up by unit and period, and those before exposure are a period of their own. No
total has events on both sides of the exposure, so one from each side can share a slot.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence

from pyspark.sql import DataFrame

from unify_spark.engine import sql
from unify_spark.engine.frames import aggregate
from unify_spark.rows.columns import (
    ATTRIBUTED_EVENTS,
    EVENT_TOTALS,
    KEYS,
    step,
)
from unify_spark.rows.metrics.accumulators import RARE, Accumulator, Layouts
from unify_spark.rows.units.horizons import ONCE, PERIODS

_PERIODS = (*PERIODS, ONCE)


class EventSlots:
    def __init__(self, totals: Sequence[Accumulator]) -> None:
        taken: Counter[tuple[str, str, bool]] = Counter()
        slots: dict[tuple[str, str, int], list[Accumulator]] = {}
        for total in totals:
            alike = total.array, total.kind
            slots.setdefault((*alike, taken[*alike, total.is_once]), []).append(total)
            taken[*alike, total.is_once] += 1
        self._by_array: dict[str, list[list[Accumulator]]] = {}
        self.slots: dict[Accumulator, int] = {}
        for sharing in slots.values():
            array = self._by_array.setdefault(sharing[0].array, [])
            self.slots |= dict.fromkeys(sharing, len(array))
            array.append(sharing)

    @step(events=ATTRIBUTED_EVENTS, gives=EVENT_TOTALS)
    def filled(
        self, events: DataFrame, period: str, value: Callable[[Accumulator], str]
    ) -> DataFrame:
        """A row for each unit and period. `period` is SQL for a position among PERIODS."""
        values: list[str] = []
        arrays = []
        for name, slots in self._by_array.items():
            totals = []
            for sharing in slots:
                sides = {total.is_once: value(total) for total in sharing}
                own = value(sharing[0])
                if len(sides) > 1:
                    own = f"IF(elapsed < 0L, {sides[True]}, {sides[False]})"
                totals.append(sharing[0].of_rows(f"slot{len(values)}"))
                values.append(f"{own} AS slot{len(values)}")
            listed = ", ".join(totals)
            is_idle = f"coalesce({listed}) IS NULL" if name == RARE else "false"
            arrays.append(f"IF({is_idle}, NULL, array({listed})) AS event_{name}")
        if any(total.is_once for slots in self._by_array.values() for s in slots for total in s):
            period = f"IF(elapsed < 0L, {_PERIODS.index(ONCE)}, {period})"
        rows = events.selectExpr(*KEYS, "instant", f"{period} AS period", *values)
        return aggregate(rows, [*KEYS, "period"], arrays)

    def gathering(self) -> list[str]:
        """The aggregates that put a unit's periods side by side. Each has one row to choose from,
        and `max` keeps half the state that `first` does."""
        return [
            f"max(IF(period = {i}, event_{name}, NULL)) AS event_{period}_{name}"
            for name in self._by_array
            for i, period in enumerate(_PERIODS)
        ]

    def slots_by_position(self, arrays: Iterable[Layouts]) -> dict[tuple[int, Accumulator], str]:
        """SQL for each experiment's slots, the same for all totals at one stored position."""
        slots: dict[tuple[int, Accumulator], str] = {}
        for layouts in arrays:
            by_position: dict[int, dict[int, Accumulator]] = {}
            for number, totals in layouts.items():
                for position, total in enumerate(totals):
                    if total in self.slots:
                        by_position.setdefault(position, {})[number] = total
            for alike in by_position.values():
                slot = sql.look_up("experiment", {n: self.slots[t] for n, t in alike.items()})
                slots |= dict.fromkeys(alike.items(), slot)
        return slots


def gathered_array(total: Accumulator, period: str) -> str:
    return f"event_{period}_{total.array}"
