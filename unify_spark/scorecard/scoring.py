"""The second stage: moments to a scorecard."""

import json
from collections.abc import Sequence

import numpy as np

from unify_spark.checks import assumptions, counts
from unify_spark.checks.findings import Finding
from unify_spark.checks.segments import segment_differences
from unify_spark.checks.weights import weight_checks
from unify_spark.errors import NothingToCompareError, SpecError
from unify_spark.estimators import WEIGHTED
from unify_spark.estimators.pairing import Pairing
from unify_spark.moments.experiment import ExperimentMoments
from unify_spark.records.results import Check, DraftRow, ResultTables, ScorecardRow
from unify_spark.scorecard import corrections, verdicts
from unify_spark.scorecard.comparisons import metric_rows
from unify_spark.spec import Metric, Spec, fingerprint
from unify_spark.spec.applicability import NEEDS
from unify_spark.version import __version__

_ADJUSTED = ("radim", "cuped", "lin", "mlrate", "dr", "beta_dr")


def score(moments: ExperimentMoments, spec: Spec) -> ResultTables:
    if moments.fingerprint not in (None, fingerprint(spec)):
        raise SpecError(
            f"{spec.name}: the moments were computed for a spec that measures other things "
            f"(fingerprint {moments.fingerprint}, not {fingerprint(spec)}); compute them again"
        )
    if not moments.cells:
        reasons = ", ".join(f"{name} {count:,}" for name, count in moments.notes.items())
        raise NothingToCompareError(f"{spec.name}: every row was left out ({reasons})")
    with np.errstate(all="ignore"):
        rows, findings = _rows_and_findings(Pairing(moments, spec))
    stamp = {"experiment": spec.name, "as_of": moments.as_of}
    versions = dict(sorted(moments.source_versions.items()))
    provenance = stamp | {
        "confidence": spec.confidence,
        "interval": "sequential" if spec.sequential else "fixed",
        "spec_fingerprint": moments.fingerprint,
        "package_version": __version__,
        "source_versions": json.dumps(versions) if versions else None,
    }
    return ResultTables(
        tuple(ScorecardRow(**provenance, **row) for row in rows),  # type: ignore[arg-type]
        tuple(Check(**stamp, **_plain(finding)._asdict()) for finding in findings),  # type: ignore[arg-type]
    )


def _rows_and_findings(pairing: Pairing) -> tuple[list[DraftRow], list[Finding]]:
    spec = pairing.spec
    pairing.treatments  # noqa: B018  An unknown control is an error before any check is.
    split = list(counts.sample_ratio(pairing))
    findings = [*split, *counts.left_out(pairing), *counts.unused_estimators(pairing)]
    findings += [*counts.similar_labels(pairing), *weight_checks(pairing)]
    shared = list(findings)
    rows: list[DraftRow] = []
    for metric in spec.metrics:
        own = _metric_findings(pairing, metric)
        rows += metric_rows(pairing, metric, _alerts(shared + own))
        findings += own
    findings += segment_differences(rows, 1 - spec.confidence)
    corrections.add_corrections(rows, spec)
    verdicts.add_verdicts(rows, spec, any(finding.status == "fail" for finding in split))
    return rows, findings


def _metric_findings(pairing: Pairing, metric: Metric) -> list[Finding]:
    findings = list(counts.metric_counts(pairing, metric))
    findings += assumptions.covariate_balance(pairing, metric)
    for treatment in pairing.spec.candidates if pairing.spec.arm else ():
        findings += assumptions.overlap_agreement(pairing, metric, treatment)
    return findings


def _alerts(findings: Sequence[Finding]) -> dict[str, list[str]]:
    """A reader of one row must not miss the check that undermines it."""
    undermined = {
        ("sample_ratio", "fail"): tuple(NEEDS),
        ("multiple_arms", "fail"): tuple(NEEDS),
        ("matched_events", "fail"): tuple(NEEDS),
        ("cap", "warn"): tuple(NEEDS),
        ("weight_mean", "fail"): tuple(WEIGHTED),
        ("overlap_agreement", "warn"): tuple(WEIGHTED),
        ("covariate_balance", "warn"): _ADJUSTED,
        ("covariate_balance", "fail"): _ADJUSTED,
    }
    alerts: dict[str, list[str]] = {}
    for finding in findings:
        subject = f" for {finding.subject}" if finding.subject else ""
        for estimator in undermined.get((finding.check, finding.status), ()):
            alerts.setdefault(estimator, []).append(f"see the {finding.check} check{subject}")
    return alerts


def _plain(finding: Finding) -> Finding:
    exists = finding.value is not None and np.isfinite(finding.value)
    return finding._replace(value=float(finding.value or 0) if exists else None)
