"""Every comparison of a scorecard, as plain rows."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from unify_spark.checks.cautions import Caution, cautions
from unify_spark.errors import counted
from unify_spark.estimators import ESTIMATORS, WEIGHTED, Comparison
from unify_spark.estimators.pairing import Pairing
from unify_spark.moments import features
from unify_spark.moments.state import Array
from unify_spark.records.results import DraftRow
from unify_spark.scorecard.figures import figures
from unify_spark.spec import Metric

_NO_VARIATION = "no variation, so no p-value"
_UNDEFINED = "undefined: a denominator or a sum of weights is zero, or covariates outnumber units"


def metric_rows(
    pairing: Pairing, metric: Metric, alerts: Mapping[str, list[str]]
) -> list[DraftRow]:
    """By segment value, then treatment, then estimator. `alerts` are messages by estimator."""
    names = pairing.spec.estimators_for(metric)
    series = []
    for treatment in pairing.treatments:
        comparison = pairing.comparison(metric, treatment)
        obstacles = {name: _obstacle(comparison, name) for name in names}
        baseline = "quantile" if metric.quantile else "dim" if pairing.spec.arm else "ips"
        possible = [baseline] + [name for name in names if not obstacles[name]]
        effects = {name: ESTIMATORS[name](comparison) for name in dict.fromkeys(possible)}
        reference = effects[baseline].sample.spread(effects[baseline].difference).variance
        for name in names:
            shared = {
                "metric": metric.name,
                "estimator": name,
                "treatment": pairing.shown(treatment),
                "control": pairing.shown(pairing.spec.control),
                "headline": name == names[-1],
            }
            columns, notes = {}, list[Caution]()
            if not obstacles[name]:
                columns = figures(comparison, effects[name], reference)
                notes = [Caution(np.array(True), message) for message in alerts.get(name, [])]
                notes += [_dropped(comparison), *cautions(comparison, name)]
            series.append(list(_rows(pairing, comparison, shared, columns, notes, obstacles[name])))
    return [row for same_breakdown in zip(*series, strict=True) for row in same_breakdown]


def _obstacle(comparison: Comparison, estimator: str) -> str | None:
    """An arm that the spec did not foresee has no policy and no prediction of its own."""
    if estimator in WEIGHTED and comparison.spec.policies and not comparison.weighted:
        return "this arm is not in policies"
    predictions = comparison.metric.policy_predictions
    if estimator in ("dr", "beta_dr") and predictions and comparison.treatment not in predictions:
        return "this arm is not in policy_predictions"
    return None


def _dropped(comparison: Comparison) -> Caution:
    vectors = comparison.arms or comparison.weighted
    return Caution(
        np.sum([vector.tallies[features.MISSING] for vector in vectors], axis=0) > 0,
        "rows with no outcome were left out; if no value means 0, set missing: zero",
    )


def _rows(
    pairing: Pairing,
    comparison: Comparison,
    shared: DraftRow,
    columns: Mapping[str, Array],
    notes: Sequence[Caution],
    obstacle: str | None,
) -> Iterator[DraftRow]:
    vectors = comparison.arms or comparison.weighted
    treated, controls = (
        vector.moments.n.round().astype(int).tolist() for vector in (vectors[0], vectors[-1])
    )
    values = {
        name: [value if math.isfinite(value) else None for value in column.tolist()]
        for name, column in columns.items()
    }
    size = len(pairing.breakdowns)
    raised = [(np.broadcast_to(on, size).tolist(), text) for on, text in notes if np.any(on)]
    for i, (segment, segment_value) in enumerate(pairing.breakdowns):
        row = shared | {"segment": segment, "segment_value": segment_value}
        row |= {"n_treatment": treated[i], "n_control": controls[i]}
        fewest = min(treated[i], controls[i])
        if fewest < 2:
            where = "an arm" if comparison.arms else "the log"
            reason = f"{where} has {counted(fewest, 'unit')}, and a variance needs at least 2"
            yield row | {"status": "unavailable", "message": reason}
        elif obstacle or values["estimate"][i] is None or values["std_error"][i] is None:
            yield row | {"status": "unavailable", "message": obstacle or _UNDEFINED}
        else:
            row |= {name: column[i] for name, column in values.items()}
            messages = [] if row["std_error"] else [_NO_VARIATION]
            messages += [text for applies, text in raised if applies[i]]
            status = "warning" if messages else "ok"
            yield row | {"status": status, "message": "; ".join(dict.fromkeys(messages)) or None}
