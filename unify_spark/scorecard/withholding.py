"""What a check that does not pass does to the comparisons that rest on it."""

from collections.abc import Collection, Mapping, Sequence

from unify_spark.checks import Finding
from unify_spark.records.results import DraftRow
from unify_spark.scorecard.comparisons import IS_PLANNED, add_message


def accepted(finding: Finding, accept: Collection[str]) -> Finding:
    if finding.status == "fail" and finding.check in accept:
        return finding._replace(status="warn", message=f"{finding.message} (accepted)")
    return finding


def apply_finding(finding: Finding, rows: Mapping[str, Sequence[DraftRow]]) -> None:
    """`rows` are by metric. A reader of one row must not miss the check that undermines it."""
    if finding.status == "pass" or finding.scope is None:
        return
    name = f"the {finding.check} check" + (f" for {finding.subject}" if finding.subject else "")
    message = f"{name} failed: {finding.remedy}" if finding.status == "fail" else f"see {name}"
    for metric in rows if finding.scope.metrics is None else finding.scope.metrics:
        for row in filter(finding.scope.holds, rows[metric]):
            add_message(row, message)
            takes_verdict = row["headline"] and row[IS_PLANNED] and row["segment"] is None
            if finding.status == "fail" and takes_verdict:
                row["verdict"] = "withheld"
