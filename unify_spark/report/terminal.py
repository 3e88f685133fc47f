"""The scorecard as text, 100 columns wide."""

import io
import itertools
from collections.abc import Iterable, Iterator, Sequence

from rich.console import Console, RenderableType
from rich.padding import Padding
from rich.table import Column, Table
from rich.text import Text

from unify_spark.records.results import ResultTables, ScorecardRow
from unify_spark.report import text
from unify_spark.report.outline import Outline, Result, outlines

WIDTH = 100

_STYLES = {"fail": "bold red", "warn": "yellow", "better": "bold green", "worse": "bold red"}
_WIDTHS = (9, 9, 10, 23, 7, 8, 6)


def as_text(scorecard: ResultTables, colour: bool = False) -> str:
    return rendered((part for each in outlines(scorecard) for part in _experiment(each)), colour)


def rendered(parts: Iterable[RenderableType], colour: bool = False) -> str:
    output = io.StringIO()
    console = Console(
        file=output, width=WIDTH, force_terminal=colour, force_jupyter=False, markup=False
    )
    for part in parts:
        console.print(part, highlight=False, emoji=False)
    return "\n".join(line.rstrip() for line in output.getvalue().rstrip().splitlines())


def plain_table(headers: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> Table:
    """The first `labels` columns are text, and the rest numbers."""
    table = Table(box=None, pad_edge=False, header_style="dim")
    for position, header in enumerate(headers):
        table.add_column(header, justify="left" if position < labels else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(_text, row))
    return table


def _text(words: str, style: str = "") -> Text:
    return Text(text.printable(words), style)


def _experiment(outline: Outline) -> Iterator[RenderableType]:
    yield _text(outline.title, "bold underline")
    problems = Table.grid(Column(no_wrap=True), Column(overflow="fold"), padding=(0, 1))
    for check in outline.problems:
        subject = f" ({check.subject})" if check.subject else ""
        status = _text(check.status.upper(), _STYLES[check.status])
        problems.add_row(status, _text(f"{check.check}{subject}: {check.message}"))
    if outline.problems:
        yield problems
    yield _text(
        f"{len(outline.checks) - len(outline.problems)} of {len(outline.checks)} checks pass."
    )
    notes: dict[str, int] = {}
    for result in outline.results:
        yield ""
        yield from _result(result, notes)
    yield ""
    yield _text(
        "* the headline estimator, also used for segments; saved: variance reduction", "dim"
    )
    for message, mark in notes.items():
        yield _text(f"[{mark}] {message}", "yellow")
    yield ""


def _result(result: Result, notes: dict[str, int]) -> Iterator[RenderableType]:
    headline = result.headline
    yield Text.assemble(
        _text(headline.metric, "bold"),
        _text(f": {headline.treatment} against {headline.control} ({text.sizes(headline)})"),
    )
    summary = f", {text.effect(headline)}" if headline.estimate is not None else ""
    if headline.p_adjusted is not None:
        summary += f", corrected p {text.p_value(headline.p_adjusted)}"
    verdict = _text(text.verdict(headline), _STYLES.get(headline.verdict or "", "bold"))
    yield Padding(Text.assemble(verdict, _text(summary)), (0, 0, 0, 2))
    interval = f"{text.level(headline)} interval"
    headers = ("control", "treatment", "effect", interval, "change", "p", "saved")
    table = Table(box=None, padding=(0, 0, 0, 1), header_style="dim", expand=True)
    table.add_column(overflow="fold", ratio=1)
    for header, width in zip(headers, _WIDTHS, strict=True):
        table.add_column(header, justify="right", min_width=width, no_wrap=True)
    for row in result.estimators:
        table.add_row(*_cells(row.estimator + " *" * row.headline, row, notes))
    for segment, rows in itertools.groupby(result.segments, lambda row: row.segment):
        table.add_row(_text(f"by {segment}", "dim"))
        for row in rows:
            table.add_row(*_cells(f"  {text.segment_value(row)}", row, notes))
    yield Padding(table, (0, 0, 0, 1))


def _cells(label: str, row: ScorecardRow, notes: dict[str, int]) -> Iterator[Text]:
    if row.message:
        label += f" [{notes.setdefault(row.message, len(notes) + 1)}]"
    cells = (
        label,
        text.number(row.value_control),
        text.number(row.value_treatment),
        text.number(row.estimate, signed=True),
        "unavailable" if row.estimate is None else text.span(row.ci_lower, row.ci_upper),
        text.percent(row.rel_estimate),
        text.p_value(row.p_value),
        text.percent(row.variance_reduction, signed=False),
    )
    return map(_text, cells)
