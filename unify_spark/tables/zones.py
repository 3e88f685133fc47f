"""Makes an expression's days and hours those of the spec's zone, in a session set to another.

With `timezone: Asia/Tokyo` in a UTC session, `hour(at)` becomes
`hour(from_utc_timestamp(at, 'Asia/Tokyo'))`. Setting `spark.sql.session.timeZone` would be simpler,
but the session may be the user's, and experiments in several zones share one query.

An "instant" is a TIMESTAMP, and a "wall clock" is the date and time that it shows in some zone.
Instants become wall clocks where a function reads the calendar, and the reverse where one is built.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pyspark.sql import types

from unify_spark.engine import sql
from unify_spark.errors import SpecError
from unify_spark.tables import functions
from unify_spark.tables.syntax import Node

OFFSET = r":[0-9]{2}([.][0-9]+)? ?([A-Za-z]|[+-][0-9])"

_UTC = re.compile(r"(Etc/)?(UTC|GMT|UCT|Universal|Zulu)|Z|[+-]00:?00")
_MAKES_INSTANT = re.compile(r"(try_)?(to_|make_)?timestamp(_ltz)?|(to_)?unix_timestamp")
_WHOLE_DAYS = re.compile("day|week|month|quarter|year|make_(ym_|dt_)?interval", re.IGNORECASE)
_LOCAL_TYPES = (types.DateType, types.TimestampNTZType, types.StringType)

TypeOf = Callable[[Node, str], types.DataType | None]


def names_a_zone(pattern: str) -> bool:
    """Whether a datetime pattern has a field for the zone or the offset."""
    return re.search("[VXZxzO]", re.sub("'.*?'", "", pattern)) is not None


@dataclass(frozen=True)
class Zones:
    spec: str
    session: str

    @property
    def differ(self) -> bool:
        both_utc = _UTC.fullmatch(self.spec) and _UTC.fullmatch(self.session)
        return self.spec != self.session and not both_utc

    def wall_clock(self, instant: str) -> str:
        """A value that the session reads as the instant's date and time in the spec's zone."""
        shifted = f"from_utc_timestamp({instant}, {sql.string(self.spec)})"
        if _UTC.fullmatch(self.session):
            return shifted
        # A TIMESTAMP_NTZ, because daylight saving may skip this hour in the session's zone.
        since_1970 = f"INTERVAL '0.000001' SECOND * unix_micros({shifted})"
        return f"(TIMESTAMP_NTZ '1970-01-01 00:00:00' + {since_1970})"

    def wall_text(self, text: str) -> str:
        """Text with an offset as the spec's wall clock, and any other as it is."""
        wall = self.wall_clock(f"try_cast({text} AS TIMESTAMP)")
        return f"IF({text} RLIKE {sql.string(OFFSET)}, CAST({wall} AS STRING), {text})"

    def adjusted(self, node: Node, parts: Sequence[str], type_of: TypeOf) -> str:
        """The node's SQL, given that of its children."""
        name = node.action

        def kinds() -> list[types.DataType | None]:
            return [type_of(*pair) for pair in zip(node.children, parts, strict=True)]

        if groups := [g for g in (functions.results(node), functions.compared(node)) if g[1:]]:
            return node.spliced(self._as_instants(groups, parts, kinds()))
        if _MAKES_INSTANT.fullmatch(name) and parts:
            return self._built_instant(name, node.spliced(parts), parts, kinds()[0])
        if name == "from_unixtime" and parts:
            wall = self.wall_clock(f"timestamp_seconds(CAST({parts[0]} AS BIGINT))")
            return node.spliced([f"unix_seconds(CAST({wall} AS TIMESTAMP))", *parts[1:]])
        is_calendar = name in functions.READS_THE_CALENDAR
        if not (is_calendar or name in ("+", "-") or functions.TAKES_TEXT.fullmatch(name)):
            return node.spliced(parts)
        found = kinds()
        if is_calendar:
            self._refuse_unclear(node, parts, found)
        if _adds_only_hours(name, parts, found):
            return node.spliced(parts)
        pairs = zip(parts, found, strict=True)
        walls = [self.wall_clock(part) if _is_instant(kind) else part for part, kind in pairs]
        position = int(name == "date_trunc")
        if name in functions.READS_THE_CLOCK and found[position:][:1] == [types.StringType()]:
            text = self.wall_text(f"({parts[position]})")
            walls[position] = f"CAST({text} AS TIMESTAMP_NTZ)"
        written, result = node.spliced(parts), node.spliced(walls)
        return self._instant(result) if _is_instant(type_of(node, written)) else result

    def _instant(self, wall: str) -> str:
        in_utc = f"from_utc_timestamp(CAST({wall} AS TIMESTAMP), {sql.string(self.session)})"
        return f"to_utc_timestamp({in_utc}, {sql.string(self.spec)})"

    def _unless_offset(self, text: str, value: str) -> str:
        as_written = f"CAST({value} AS TIMESTAMP)"
        return f"IF({text} RLIKE {sql.string(OFFSET)}, {as_written}, {self._instant(value)})"

    def _as_instants(
        self,
        groups: Sequence[Sequence[int]],
        parts: Sequence[str],
        kinds: Sequence[types.DataType | None],
    ) -> list[str]:
        """Spark would convert a date or a text beside an instant in the session's zone."""
        changed = list(parts)
        for group in groups:
            for i in group if any(_is_instant(kinds[i]) for i in group) else ():
                if isinstance(kinds[i], types.StringType):
                    changed[i] = self._unless_offset(f"({parts[i]})", parts[i])
                elif isinstance(kinds[i], _LOCAL_TYPES):
                    changed[i] = self._instant(parts[i])
        return changed

    def _built_instant(
        self, name: str, made: str, parts: Sequence[str], source: types.DataType | None
    ) -> str:
        is_text, in_seconds = isinstance(source, types.StringType), "unix" in name
        if "make" in name:
            return made if len(parts) in (3, 7) else self._instant(made)
        if not isinstance(source, _LOCAL_TYPES) or (parts[1:] and names_a_zone(parts[1][1:-1])):
            return made
        value = f"timestamp_seconds({made})" if in_seconds else made
        if is_text and not parts[1:]:
            value = self._unless_offset(f"({parts[0]})", value)
        else:
            value = self._instant(value)
        return f"unix_seconds({value})" if in_seconds else value

    def _refuse_unclear(
        self, node: Node, parts: Sequence[str], kinds: Sequence[types.DataType | None]
    ) -> None:
        prints_zone = node.name == "date_format" and names_a_zone(parts[-1][1:-1])
        pairs = zip(node.children, kinds, strict=True)
        if prints_zone or any(kind is None and child.kind != "unit" for child, kind in pairs):
            raise SpecError(
                f"{node.text!r} would follow the session's time zone, "
                f"{self.session}, and the spec's is {self.spec}; "
                "convert with from_utc_timestamp, or give the session the spec's zone"
            )


def _is_instant(kind: types.DataType | None) -> bool:
    return isinstance(kind, types.TimestampType)


def _adds_only_hours(
    name: str, parts: Sequence[str], kinds: Sequence[types.DataType | None]
) -> bool:
    """Hours are as long in any zone, while a day or a month follows the calendar."""
    if name not in ("+", "-", "timestampadd", "dateadd", "date_add"):
        return False
    others = [(p, k) for p, k in zip(parts, kinds, strict=True) if not _is_instant(k)]
    if not 0 < len(others) < len(parts) or (name not in ("+", "-") and len(parts) < 3):
        return False
    amount, kind = others[0]
    return not isinstance(kind, _LOCAL_TYPES) and not _WHOLE_DAYS.search(amount)
