"""Reads the state of format version 1 as that of today. Nothing is written until the night's own
commit replaces it, so a job that dies leaves the old state as it was.

Its `unit_state` has a row for each unit, `day` and `part`: 0 for the source, and 1, 2, ... for the
fact tables. `totals` holds numbers in an order that follows from the spec, and which the second
half of the manifest's key digests. The days before the look-back are folded into one.
"""

import hashlib
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import date, timedelta

from pyspark.sql import DataFrame

from unify_spark.engine import sql
from unify_spark.engine.frames import aggregate
from unify_spark.moments import features
from unify_spark.moments.experiment import SOURCE, Entry, ExperimentMoments
from unify_spark.moments.features import DENOMINATOR, OUTCOME
from unify_spark.rows.metrics.accumulators import Accumulator
from unify_spark.rows.metrics.event_metrics import Window, total_name, values_of
from unify_spark.rows.source import Member
from unify_spark.rows.units.horizons import ONCE, PERIODS, Watermarks, period_sql
from unify_spark.rows.units.loads import Load
from unify_spark.rows.units.plan import ONLY_FOR_CHECKS, UnitPlan, features_of, source_total_name
from unify_spark.rows.units.stored_totals import Part, stored_arrays
from unify_spark.spec import Fact, Metric, Source, Spec, fingerprint
from unify_spark.store.manifest import Manifest
from unify_spark.tables.clock import Clock


def is_for(manifest: Manifest, spec: Spec) -> bool:
    """Whether it was made for this spec, but for an `end` or a `partition` added since."""
    return manifest.key.partition("-")[0] in map(fingerprint, _before_edits(spec))


def _before_edits(spec: Spec) -> Iterator[Spec]:
    def plain(table: Source | str | None) -> Source | str | None:
        return replace(table, partition=None) if isinstance(table, Source) else table

    for source in (spec.source, plain(spec.source)):
        same = replace(spec, source=source, end=None)  # type: ignore[arg-type]
        yield same
        facts = {name: plain(fact) for name, fact in spec.facts.items()}
        metrics = [replace(metric, fact=plain(metric.fact)) for metric in spec.metrics]  # type: ignore[arg-type]
        yield replace(same, facts=facts, metrics=metrics)  # type: ignore[arg-type]


def with_entries(day: date | None, moments: ExperimentMoments) -> ExperimentMoments:
    """A day's moments with the counts by day that they did not keep."""
    totals = [(moments.cells[i].arm, int(moments.units[i])) for i in moments.totals()]
    return replace(moments, entries={Entry(day, arm): count for arm, count in totals if day})


def described(manifest: Manifest, spec: Spec, rows: DataFrame) -> Manifest:
    """With the watermarks and the counts by day that today's manifest has. A folded day stands for
    the days on which its units entered, each of which had at least one row."""
    entry_day = Clock("timestamp_micros(entered)", "TIMESTAMP", spec.timezone).day
    is_folded = f"day <= {sql.date(manifest.settled or date.min)}"
    counts = aggregate(
        rows.where("day IS NOT NULL AND (part != 0 OR skipped IS NULL)"),
        [
            "part = 0 AS is_source",
            "part",
            f"IF({is_folded} AND part = 0, {entry_day}, day) AS own_day",
        ],
        [f"sum(IF({is_folded}, 1, row_count)) AS rows"],
    ).collect()
    exposures = Counter({row["own_day"]: row["rows"] for row in counts if row["is_source"]})
    # A table that had stalled is read again from its last day, as far back as is not folded.
    parts = {row["part"] for row in counts}
    last = min(
        (max(r["own_day"] for r in counts if r["part"] == p) for p in parts), default=date.min
    )
    edge = min(manifest.through - timedelta(spec.lookback_days), last)
    watermarks = Watermarks(manifest.settled, max(edge, manifest.settled or edge))
    tables = [SOURCE, *(spec.load_of(each) for m in spec.metrics for each in m.facts)]
    return replace(
        manifest,
        watermarks=dict.fromkeys(tables, watermarks),
        loads={SOURCE: Load(dict(exposures))},
    )


@dataclass
class Layout:
    """Where each of today's totals lay: by name, its part and position, and its count's."""

    positions: dict[str, list[tuple[int, int]]] = field(default_factory=dict)
    _counts: set[tuple[int, int]] = field(default_factory=set)
    _parts: dict[int, list[Hashable]] = field(default_factory=dict)
    _signature: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, manifest: Manifest, member: Member) -> "Layout | None":
        """None unless it is the very layout that the manifest digests."""
        layout, spec, parts = cls(), member.spec, dict[str, int]()
        metrics = {metric.name: metric for metric in spec.metrics}
        for key, vector in member.vectors.items():
            for feature, measure in features_of(vector).items():
                if feature not in ONLY_FOR_CHECKS:
                    found = layout._reserve(str(key[:2]), 0, measure.sql, measure.rollup)
                    layout.positions |= {
                        source_total_name(spec, key, feature, n): p for n, p in found.items()
                    }
            if (metric := metrics.get(key.metric or "")) and metric.fact:
                fact = spec.fact(metric.fact)
                table = repr(
                    (
                        replace(fact, filter=None, unit=fact.unit or spec.unit),
                        fact.location or metric.fact,
                    )
                )
                layout._add_events(
                    spec, metric, metric.fact, parts.setdefault(table, len(parts) + 1)
                )
        signature = "\n".join([*layout._signature, *member.labels])
        return (
            layout
            if manifest.key.endswith(hashlib.sha256(signature.encode()).hexdigest()[:8])
            else None
        )

    def _add_events(self, spec: Spec, metric: Metric, named: Fact | str, part: int) -> None:
        def reserve(what: str, window: Window, rollup: str) -> Mapping[str, list[tuple[int, int]]]:
            value = (
                metric.outcome,
                metric.denominator,
                metric.missing,
                spec.fact(named).filter,
                what,
                window,
            )
            return self._reserve(metric.name, part, value, rollup)

        after = Window.of(metric)
        for window in [after] + [Window(-(metric.pre_period_days or 0), 0)] * bool(
            metric.pre_period_days
        ):
            for feature in [OUTCOME, DENOMINATOR] if metric.denominator else [OUTCOME]:
                for name, positions in reserve(feature, window, metric.aggregate).items():
                    self.positions[
                        total_name(spec, named, window, *values_of(metric, feature), name)
                    ] = positions
        matched = reserve(features.EVENTS, after, "sum")["sum"]
        if (
            after == Window()
            or total_name(spec, named, Window(), "matched", "sum") not in self.positions
        ):
            self.positions[total_name(spec, named, Window(), "matched", "sum")] = matched
        if metric.missing == "drop":
            name = total_name(spec, named, after, *values_of(metric, OUTCOME), "missing")
            self.positions[name] = reserve(features.MISSING, after, "sum")["sum"]

    def _reserve(
        self, name: str, part: int, value: Hashable, rollup: str
    ) -> dict[str, list[tuple[int, int]]]:
        positions, slots = [], self._parts.setdefault(part, [])
        for merge in ["sum", "count"] if rollup in ("mean", "initial") else [rollup]:
            if (value, merge) not in slots:
                slots.append((value, merge))
            positions.append((part, slots.index((value, merge))))
            if merge == "count":
                self._counts.add(positions[-1])
            self._signature.append("{}=part{}_{}".format(name, *positions[-1]))
        return (
            {"sum": positions[:1], "count": positions[1:]}
            if rollup == "mean"
            else {rollup: positions}
        )

    def converted(
        self, rows: DataFrame, plan: UnitPlan, number: int, watermarks: Watermarks
    ) -> DataFrame:
        """An experiment's rows as `UnitTotals.to_store` would give them."""
        names = plan.accumulators.names[number]

        def value(total: Accumulator, period: str) -> str:
            within = (
                "true" if period == ONCE else f"{period_sql(watermarks)} = {PERIODS.index(period)}"
            )
            if total.by_key and total.kind != "initial":
                return total.of_rows(f"IF(part = 0 AND {within}, {total.value}, NULL)")
            found = [
                self.positions[name]
                for name in names
                if names[name] == total and name in self.positions
            ]
            if not found:
                return total.null
            first, *count = (
                f"IF(part = {p} AND {within}, get(totals, {i}), NULL)" for p, i in found[0]
            )
            if count:
                return f"sum({first}) / nullif(sum({count[0]}), 0D)"
            merged = total.of_totals(first)
            # A count was 0 for a unit with no value, and is now null.
            return f"nullif({merged}, 0D)" if found[0][0] in self._counts else merged

        alone = replace(plan, experiments={number: plan.experiments[number]})
        row = "named_struct('at', entered, 'labels', labels, 'arm', arm)"
        first_row = f"min(IF(part = 0, {row}, NULL))"
        return (
            aggregate(
                rows,
                [
                    "experiment",
                    "skipped IS NULL AS counted",
                    "IF(skipped IS NULL, unit, NULL) AS own_unit",
                ],
                [
                    "min(entered) AS entered",
                    f"{first_row}.arm AS arm",
                    f"{first_row}.labels AS labels",
                    *stored_arrays(alone, lambda _, total, period: [Part(value(total, period))]),
                ],
            )
            .selectExpr("*", "own_unit AS unit", "CAST(NULL AS BIGINT) AS unit_number")
            .drop("own_unit")
        )
