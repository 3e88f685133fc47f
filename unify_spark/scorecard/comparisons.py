"""Every comparison of a scorecard, as plain rows."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from unify_spark.checks.cautions import Caution, cautions, uneven_spread, units_with_events
from unify_spark.errors import counted
from unify_spark.estimators import ADJUSTED, WEIGHTED, Comparison, Estimates
from unify_spark.estimators.pairing import Pairing
from unify_spark.moments import features
from unify_spark.moments.state import Array
from unify_spark.records.results import DraftRow
from unify_spark.scorecard.figures import figures
from unify_spark.scorecard.heavy_weights import Padding, padding

# These inform the verdict, and are no columns of the result.
IS_THIN, IS_PLANNED = "_is_thin", "_is_planned"

_NO_VARIATION = "no variation, so no p-value"
_UNDEFINED = "undefined: a denominator or a sum of weights is zero, or covariates outnumber units"
_NO_EVENTS = "an arm has events from fewer than 2 units, so its quantile has no error"
_NO_STRATUM = "no stratum has a value in both arms; name fewer strata"
_PADDED = "the interval allows for heavy weights that the log has not drawn"
_NO_RANGE = "the reward's range is unknown, so heavy weights allow no interval; set reward_range"
_UNPLANNED = "this arm has no share in the allocation, so it gets no verdict"


def comparison_rows(pairing: Pairing, estimates: Estimates) -> list[list[DraftRow]]:
    """For each estimator, its rows by breakdown. The last estimator is the headline."""
    comparison = estimates.comparison
    names = pairing.spec.estimators_for(comparison.metric)
    plainest = estimates[estimates.plainest]
    reference = plainest.sample.spread(plainest.difference).variance
    series, padded = [], padding(pairing, estimates)
    for name in names:
        shared = {
            "metric": comparison.metric.name,
            "estimator": name,
            "treatment": pairing.shown(comparison.treatment),
            "control": pairing.shown(pairing.spec.control),
            "headline": name == names[-1],
            IS_PLANNED: pairing.is_planned(comparison.treatment),
        }
        columns, thin, obstacle = {}, list[Caution](), _obstacle(comparison, name)
        if not obstacle:
            columns = figures(comparison, estimates[name], reference, padded)
            thin = list(cautions(comparison, name))
            thin += [uneven_spread(estimates, name)] if name in ADJUSTED else []
        series.append(list(_rows(pairing, comparison, shared, columns, thin, obstacle)))
        if padded:
            _name_intervals(series[-1], padded, bool(pairing.spec.sequential))
    return series


def _name_intervals(rows: Sequence[DraftRow], padded: Padding, is_sequential: bool) -> None:
    for row, applies in zip(rows, padded.applies, strict=True):
        if applies and row["status"] != "unavailable":
            row["interval"] = "sequential_pseudo_row" if is_sequential else "pseudo_row"
            add_message(row, _PADDED if padded.has_range else _NO_RANGE)


def add_message(row: DraftRow, message: str) -> None:
    """A row that has no figures stays unavailable."""
    if row["status"] != "unavailable" and message not in (row["message"] or ""):
        row["status"], row["message"] = (
            "warning",
            "; ".join(filter(None, (row["message"], message))),
        )


def _obstacle(comparison: Comparison, estimator: str) -> str | None:
    """An arm that the spec did not foresee has no policy and no prediction of its own."""
    if estimator in WEIGHTED and comparison.spec.policies and not comparison.weighted:
        return "this arm is not in policies"
    predictions = comparison.metric.policy_predictions
    if estimator in ("dr", "beta_dr") and predictions and comparison.treatment not in predictions:
        return "this arm is not in policy_predictions"
    return None


def _dropped(comparison: Comparison) -> Caution:
    missing = np.sum([side.tallies[features.MISSING] for side in comparison.sides], axis=0)
    return Caution(
        comparison.strata.total(missing) > 0,
        "rows with no outcome were left out; if no value means 0, set missing: zero",
    )


def _rows(
    pairing: Pairing,
    comparison: Comparison,
    shared: DraftRow,
    columns: Mapping[str, Array],
    thin: Sequence[Caution],
    obstacle: str | None,
) -> Iterator[DraftRow]:
    treated, controls = comparison.counts[[0, -1]].round().astype(int).tolist()
    values = {
        name: [value if math.isfinite(value) else None for value in column.tolist()]
        for name, column in columns.items()
    }
    is_thin = np.any([each.applies for each in thin], axis=0)
    raised = [(on.tolist(), text) for on, text in (_dropped(comparison), *thin) if on.any()]
    has_strata = comparison.strata.total(comparison.strata.units) > 0
    lacks_events = (units_with_events(comparison) < 1 + 1e-9).tolist()
    for i, (segment, segment_value) in enumerate(pairing.breakdowns):
        row = shared | {"segment": segment, "segment_value": segment_value}
        row |= {"n_treatment": treated[i], "n_control": controls[i]}
        fewest = min(treated[i], controls[i])
        if fewest < 2:
            where = "an arm" if comparison.arms else "the log"
            reason = f"{where} has {counted(fewest, 'unit')}, and a variance needs at least 2"
            yield row | {"status": "unavailable", "message": reason}
        elif lacks_events[i]:
            yield row | {"status": "unavailable", "message": _NO_EVENTS}
        elif obstacle or values["estimate"][i] is None or values["std_error"][i] is None:
            reason = obstacle or (_UNDEFINED if has_strata[i] else _NO_STRATUM)
            yield row | {"status": "unavailable", "message": reason}
        else:
            row |= {name: column[i] for name, column in values.items()}
            row |= {"status": "ok", "message": None, IS_THIN: is_thin[i]}
            if not row["std_error"] and row["p_value"] is None:
                add_message(row, _NO_VARIATION)
            if not row[IS_PLANNED]:
                add_message(row, _UNPLANNED)
            for applies, text in raised:
                if applies[i]:
                    add_message(row, text)
            yield row
