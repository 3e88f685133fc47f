"""How events meet their units, by how many of each there are."""

from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from unify_spark.rows.unit_count import UnitCount

# The most units that are broadcast: about 100 MB in either case.
FEW_WHOLE_UNITS, FEW_TEXT_UNITS = 1_500_000, 400_000
# Beyond this many, looking up a unit's totals in the order of the events waits mostly on memory.
CACHED_UNITS = 250_000
# Broadcasting a unit, to leave out strangers' events, costs as much as shuffling a few events.
_EVENTS_WORTH_A_UNIT = 3
_UNITS_A_TASK, _EVENTS_A_TASK, _MOST_TASKS = 30_000, 1_000_000, 4_000


@dataclass(frozen=True)
class UnitJoin:
    has_whole_units: bool
    units: UnitCount
    events: int

    @property
    def few(self) -> int:
        return FEW_WHOLE_UNITS if self.has_whole_units else FEW_TEXT_UNITS

    def key(self, unit: str) -> str:
        """Text is joined loosely, so that identifiers that nearly match can be counted."""
        return unit if self.has_whole_units else f"trim(LEADING '0' FROM lower({unit}))"

    def joined(self, events: DataFrame, entries: DataFrame) -> DataFrame:
        """Each event with every entry of its unit, or of one that nearly matches."""
        own, theirs = self.key("event_unit"), self.key("unit")
        is_cached = self.units.is_at_most(CACHED_UNITS)
        if not is_cached:
            if self.units.is_at_most(min(self.few, self.events // _EVENTS_WORTH_A_UNIT)):
                # Naming `entered` lets both uses of the entries share one read.
                wanted = entries.where("entered IS NOT NULL").selectExpr(f"{theirs} AS wanted")
                events = events.join(F.broadcast(wanted), F.expr(f"{own} = wanted"), "left_semi")
            tasks = max(self.units.roughly // _UNITS_A_TASK, self.events // _EVENTS_A_TASK, 1)
            events = events.repartition(min(tasks, _MOST_TASKS), F.expr(own))
            entries = entries.repartition(min(tasks, _MOST_TASKS), F.expr(theirs))
        entries = entries.selectExpr("*", f"{theirs} AS joined_on")
        if not self.has_whole_units:
            # Where two exposed units differ only by case, it is the case that tells them apart.
            twin = "count(1) OVER (PARTITION BY joined_on, experiment) > 1 AS has_twin"
            entries = entries.selectExpr("*", twin)
        hinted = entries.hint("broadcast" if is_cached else "merge")
        joined = events.join(hinted, F.expr(f"{own} = joined_on"), "inner")
        return joined if self.has_whole_units else joined.where("event_unit = unit OR NOT has_twin")
