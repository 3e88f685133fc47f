"""What a command prints and the files that it writes."""

import os
import sys
from collections.abc import Sequence
from typing import NamedTuple

from unify_spark.api.scorecard import Scorecard
from unify_spark.errors import UnifySparkError, listing
from unify_spark.records.planning import AaRow, PowerRow
from unify_spark.records.results import RESULT_TABLES, ScorecardRow
from unify_spark.report import terminal, text
from unify_spark.report.exports import as_csv, as_json


class Outcome(NamedTuple):
    """`text` is for standard output. An `error` fails the command after it has been printed."""

    text: str
    error: UnifySparkError | None = None


class AlarmError(UnifySparkError):
    """The results stand and were published, but `--fail-on` asks for a person."""


def alarm(scorecard: Scorecard, fail_on: str | None) -> AlarmError | None:
    causes = [
        f"{r.experiment}: {r.metric} is withheld" for r in scorecard.rows if r.verdict == "withheld"
    ]
    if fail_on == "warning":
        causes += [
            f"{c.experiment}: {c.check} does not pass"
            for c in scorecard.checks
            if c.status != "pass"
        ]
        causes += [
            f"{row.experiment}: {row.metric} has a warning"
            for row in scorecard.rows
            if row.headline and not row.segment and row.status != "ok" and row.verdict != "withheld"
        ]
    if not (fail_on and causes):
        return None
    return AlarmError(f"--fail-on {fail_on}: {listing(dict.fromkeys(causes), 5, quoted=False)}")


def scorecard_text(scorecard: Scorecard, format_name: str) -> str:
    if format_name == "json":
        return as_json({table.name: scorecard.records(table) for table in RESULT_TABLES})
    if format_name == "csv":
        return as_csv(scorecard.rows, ScorecardRow)
    if format_name == "markdown":
        return scorecard.to_markdown()
    return terminal.as_text(scorecard, colour=wants_colour())


def power_text(rows: Sequence[PowerRow], format_name: str) -> str:
    if format_name != "table":
        return as_json({"power": rows}) if format_name == "json" else as_csv(rows, PowerRow)
    first = rows[0]
    if first.treatment:
        return _plan_from_log(rows)
    headers = ["metric", "estimator", "baseline", "variance saved", "detectable", "as a change"]
    if first.rel_effect:
        headers.append(f"units for {text.percent(first.rel_effect)}")
    cells = [
        [
            row.metric,
            row.estimator,
            text.number(row.baseline),
            text.percent(row.variance_reduction, signed=False),
            text.number(row.detectable_effect),
            text.percent(row.rel_detectable_effect, signed=False),
            f"{row.units_needed:,}" if row.units_needed else text.ABSENT,
        ][: len(headers)]
        for row in rows
    ]
    title = f"{first.experiment}: {first.power:.0%} power with {first.units:,} units in all arms"
    return terminal.rendered([text.printable(title), terminal.plain_table(headers, cells, 2)])


def _plan_from_log(rows: Sequence[PowerRow]) -> str:
    def count(units: int | None) -> str:
        return f"{units:,}" if units else text.ABSENT

    headers = ["metric", "treatment", "estimator", "effect", "at 50/50", "best share", "at best"]
    cells = [
        [
            row.metric,
            row.treatment or "",
            row.estimator,
            text.percent(row.rel_effect),
            count(row.units_needed),
            f"{row.best_share:.0%}" if row.best_share else text.ABSENT,
            count(row.units_needed_at_best_share),
        ]
        for row in rows
    ]
    title = f"{rows[0].experiment}: units that an A/B test needs for {rows[0].power:.0%} power"
    return terminal.rendered([text.printable(title), terminal.plain_table(headers, cells, 3)])


def aa_text(rows: Sequence[AaRow], format_name: str) -> str:
    if format_name != "table":
        return as_json({"aa": rows}) if format_name == "json" else as_csv(rows, AaRow)
    headers = ("metric", "estimator", "status", "splits", "false positives", "rate")
    cells = [
        (
            r.metric,
            r.estimator,
            r.status,
            f"{r.splits:,}",
            f"{r.false_positives:,}",
            text.percent(r.rate, False),
        )
        for r in rows
    ]
    title = (
        f"{rows[0].experiment}: with no effect, the rate should be near {rows[0].nominal_rate:.1%}"
    )
    return terminal.rendered([text.printable(title), terminal.plain_table(headers, cells, 3)])


def wants_colour() -> bool:
    return sys.stdout.isatty() and not os.environ.get("NO_COLOR")
