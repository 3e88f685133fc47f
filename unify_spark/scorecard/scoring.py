"""The second stage: moments to a scorecard."""

import json
from datetime import date

import numpy as np

from unify_spark.checks import Evidence, Finding, run_checks
from unify_spark.errors import NothingToCompareError, SpecError
from unify_spark.estimators import Estimates
from unify_spark.estimators.pairing import Pairing
from unify_spark.moments.experiment import ExperimentMoments
from unify_spark.records.results import Check, DraftRow, ResultTables, ScorecardRow, arrivals_of
from unify_spark.scorecard.comparisons import comparison_rows
from unify_spark.scorecard.corrections import add_corrections
from unify_spark.scorecard.decisions import decide
from unify_spark.scorecard.details import add_details
from unify_spark.scorecard.summarised import summarised_rows, with_every_metric
from unify_spark.scorecard.verdicts import add_verdict
from unify_spark.scorecard.withholding import accepted, apply_finding
from unify_spark.spec import Spec, fingerprint
from unify_spark.version import __version__


def score(moments: ExperimentMoments, spec: Spec) -> ResultTables:
    if moments.fingerprint not in (None, fingerprint(spec)):
        raise SpecError(
            f"{spec.name}: the moments were computed for a spec that measures other things "
            f"(fingerprint {moments.fingerprint}, not {fingerprint(spec)}); compute them again"
        )
    if not moments.cells:
        reasons = ", ".join(f"{name} {count:,}" for name, count in moments.notes.items())
        raise NothingToCompareError(f"{spec.name}: every row was left out ({reasons})")
    if spec.summaries:
        spec = with_every_metric(spec, moments)
    pairing = Pairing(moments, spec)
    with np.errstate(all="ignore"):
        rows, evidence, findings = _judged(pairing)
        decisions = tuple(decide(pairing, evidence, findings))
    versions = dict(sorted(moments.source_versions.items()))
    provenance = {
        "experiment": spec.name,
        "as_of": moments.as_of,
        "confidence": spec.confidence,
        "interval": "sequential" if spec.sequential else "fixed",
        "spec_fingerprint": moments.fingerprint,
        "package_version": __version__,
        "source_versions": json.dumps(versions) if versions else None,
    }
    return ResultTables(
        tuple(ScorecardRow(**provenance | _columns(row, spec)) for row in rows),  # type: ignore[arg-type]
        tuple(_check(finding, spec.name, moments.as_of) for finding in findings),
        decisions,
        arrivals_of(spec.name, moments.as_of, moments.entries),
    )


def _judged(pairing: Pairing) -> tuple[list[DraftRow], dict[str, list[Evidence]], list[Finding]]:
    """Verdicts come before checks, some of which ask whether a fault could change one."""
    spec = pairing.spec
    pairs = [pairing.comparison(m, each) for m in spec.metrics for each in pairing.treatments]
    estimates = [Estimates(pair) for pair in pairs]
    if spec.summaries:
        scored = summarised_rows(pairing, pairs)
    else:
        scored = [comparison_rows(pairing, each) for each in estimates]
    series: dict[str, list[list[DraftRow]]] = {metric.name: [] for metric in spec.metrics}
    evidence: dict[str, list[Evidence]] = {metric.name: [] for metric in spec.metrics}
    for pair, each, own in zip(pairs, estimates, scored, strict=True):
        add_details(pairing, each, own)
        series[pair.metric.name] += own
        if pairing.is_planned(pair.treatment):
            evidence[pair.metric.name].append(Evidence(pairing, each, own[-1][0]))
    rows = {
        name: [row for alike in zip(*own, strict=True) for row in alike]
        for name, own in series.items()
    }
    listed = [row for own in rows.values() for row in own]
    add_corrections(listed, spec)
    for metric in spec.metrics:
        for planned in evidence[metric.name]:
            add_verdict(planned.headline, metric, 1 - spec.confidence)
    findings = [accepted(finding, spec.accept) for finding in run_checks(pairing, evidence)]
    for finding in findings:
        apply_finding(finding, rows)
    return listed, evidence, findings


def _columns(row: DraftRow, spec: Spec) -> DraftRow:
    columns = {name: value for name, value in row.items() if not name.startswith("_")}
    return columns | {"role": spec.roles[row["metric"]]}


def _check(finding: Finding, experiment: str, as_of: date | None) -> Check:
    exists = finding.value is not None and np.isfinite(finding.value)
    remedy = finding.remedy if finding.status != "pass" else ""
    return Check(
        experiment=experiment,
        as_of=as_of,
        check=finding.check,
        subject=finding.subject,
        status=finding.status,
        value=float(finding.value or 0) if exists else None,
        message="; ".join(filter(None, (finding.message, remedy))),
    )
