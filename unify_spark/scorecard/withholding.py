"""What a check that does not pass does to the comparisons that rest on it."""

from collections.abc import Collection, Mapping, Sequence

from unify_spark.checks.findings import Doubt, Finding
from unify_spark.records.drafts import Draft


def accepted(finding: Finding, accept: Collection[str]) -> Finding:
    if finding.check in accept and (finding.status == "fail" or finding.doubt):
        return finding._replace(status="warn", doubt=None, message=f"{finding.message} (accepted)")
    return finding


def apply_finding(finding: Finding, rows: Mapping[str, Sequence[Draft]]) -> None:
    """`rows` are by metric. A reader of one row must not miss the check that undermines it."""
    if finding.status == "pass" or finding.scope is None:
        return
    name = f"the {finding.check} check" + (f" for {finding.subject}" if finding.subject else "")
    message = f"{name} failed: {finding.remedy}" if finding.status == "fail" else f"see {name}"
    for metric in rows if finding.scope.metrics is None else finding.scope.metrics:
        for row in filter(finding.scope.holds, rows[metric]):
            row.warn(message)
            if not (row.headline and row.is_planned and row.segment is None):
                continue
            if finding.status == "fail":
                row.verdict = "withheld"
            elif finding.doubt is Doubt.UNPROVEN and row.verdict != "withheld":
                row.verdict = "inconclusive"
