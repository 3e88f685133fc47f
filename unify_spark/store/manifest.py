"""The row that describes an experiment's state."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import Any, Self

from unify_spark.rows.units.horizons import Watermarks
from unify_spark.rows.units.loads import Load
from unify_spark.store.delta_table import FORMAT_VERSION
from unify_spark.store.moment_rows import by_day_as_text, rows_by_day

_WATERMARKS = "cuts"  # Their name in the stored JSON.


@dataclass(frozen=True)
class Manifest:
    """`key` is a digest of the spec's keys that all of the state depends on, and `selection` of
    those that choose the source's rows. `through` is the last night. Days up to `settled` have been
    merged into one. `watermarks` and `loads` are by table, and `positions` finds a unit's totals by
    name. `notes` are added to those of each result."""

    key: str
    through: date
    settled: date | None = None
    selection: str | None = None
    watermarks: Mapping[str, Watermarks] = field(default_factory=dict)
    loads: Mapping[str, Load] = field(default_factory=dict)
    positions: Mapping[str, int] = field(default_factory=dict)
    notes: Mapping[str, int] = field(default_factory=dict)
    format_version: int = FORMAT_VERSION

    def to_json(self) -> str:
        loads = {name: [by_day_as_text(rows), zone] for name, (rows, zone) in self.loads.items()}
        values = vars(self) | {"loads": loads}
        values[_WATERMARKS] = values.pop("watermarks")
        return json.dumps(values, default=str, sort_keys=True)

    @classmethod
    def from_json(cls, text: str) -> Self:
        values: dict[str, Any] = json.loads(text)
        return cls(
            values["key"],
            date.fromisoformat(values["through"]),
            _day(values["settled"]),
            values.get("selection"),
            {
                name: Watermarks(*map(_day, days))
                for name, days in values.get(_WATERMARKS, {}).items()
            },
            {
                name: Load(rows_by_day(rows), zone)
                for name, (rows, zone) in values.get("loads", {}).items()
            },
            values.get("positions", {}),
            values.get("notes", {}),
            values.get("format_version", 1),
        )


def _day(text: str | None) -> date | None:
    return date.fromisoformat(text) if text else None
