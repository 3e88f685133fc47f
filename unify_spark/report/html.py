"""The report: one page that works offline, with no script."""

import html
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import jinja2

from unify_spark.records.results import Check, ResultTables, ScorecardRow
from unify_spark.report import plain_words, plots, text
from unify_spark.report.outline import Outline, Result, outlines
from unify_spark.report.text import Shown

# A page has to fit in an e-mail. The tables hold every value.
MOST_SEGMENT_VALUES = 12


class Line(NamedTuple):
    """A row, what is written of its effect, and the drawing."""

    row: ScorecardRow
    effect: Shown | None
    picture: str | None


def report_page(
    scorecard: ResultTables,
    history: Sequence[ScorecardRow] = (),
    failures: Mapping[str, str] | None = None,
) -> str:
    """Each experiment's latest day. `history` holds headline totals of earlier days."""
    by_day = sorted(outlines(scorecard), key=lambda outline: str(outline.as_of))
    latest = {row.experiment: None for row in scorecard.rows} | {o.experiment: o for o in by_day}
    series: dict[tuple[str, str, str], dict[Any, ScorecardRow]] = {}
    for row in (*history, *scorecard.rows):
        if row.as_of and row.headline and row.segment is None:
            series.setdefault((row.experiment, row.metric, row.treatment), {})[row.as_of] = row
    experiments = [_experiment(outline, series) for outline in latest.values() if outline]
    return _template().render(experiments=experiments, failures=failures or {})


def notebook_fragment(scorecard: ResultTables) -> str:
    """In a frame of its own, so that the notebook's styles and the page's stay apart."""
    outlined = outlines(scorecard)
    lines = sum(len(outline.results) + len(outline.problems) + 5 for outline in outlined)
    style = f"width:100%;height:{min(900, 120 + 62 * lines)}px;border:0;background:#fff"
    page = html.escape(report_page(scorecard))
    return f'<iframe sandbox title="Scorecard" style="{style}" srcdoc="{page}"></iframe>'


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("unify_spark.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: text.printable(value) if type(value) is str else value,
    )
    environment.globals.update(text=text, words=plain_words)
    return environment.get_template("report.html")


def _experiment(
    outline: Outline, series: Mapping[tuple[str, str, str], Mapping[Any, ScorecardRow]]
) -> dict[str, Any]:
    urgency = {"worse": 0, "better": 1}
    results = sorted(
        outline.results, key=lambda result: urgency.get(result.headline.verdict or "", 2)
    )
    weights: dict[str | None, dict[str, Check]] = {}
    for check in outline.checks:
        if check.check in plain_words.WEIGHT_CHECKS:
            weights.setdefault(check.subject, {})[check.check] = check
    return {
        "outline": outline,
        "first": outline.results[0].headline,
        "verdicts": Counter(text.verdict(result.headline) for result in results),
        "several_treatments": len({result.headline.treatment for result in results}) > 1,
        "weights": weights,
        "results": [
            _result(result, series.get((row.experiment, row.metric, row.treatment), {}))
            for result in results
            for row in [result.headline]
        ],
    }


def _result(result: Result, nights: Mapping[Any, ScorecardRow]) -> dict[str, Any]:
    headline = result.headline
    effect = text.shown(headline)
    # Each metric has its own scale, centred on zero, so that a small sure effect stays visible.
    reach = max(map(abs, plots.scale_for([effect])))
    picture = effect and plots.interval_bar(effect, (-reach, reach), headline.verdict)
    segments: dict[str | None, list[ScorecardRow]] = {}
    for row in result.segments:
        segments.setdefault(row.segment, []).append(row)
    return {
        "headline": Line(headline, effect, picture),
        "estimators": _forest(result.estimators) if len(result.estimators) > 1 else [],
        "segments": [(name, _forest(_largest(rows)), len(rows)) for name, rows in segments.items()],
        "trend": _trend(headline, nights),
    }


def _largest(rows: Sequence[ScorecardRow]) -> list[ScorecardRow]:
    by_size = sorted(rows, key=lambda row: -(row.n_treatment + row.n_control))
    kept = {row.segment_value for row in by_size[:MOST_SEGMENT_VALUES]}
    return [row for row in rows if row.segment_value in kept]


def _on_one_scale(rows: Sequence[ScorecardRow]) -> list[Shown | None]:
    """Relative effects if every row can show one, and else absolute ones."""
    effects = [text.shown(row) for row in rows]
    if all(effect.is_relative for effect in effects if effect):
        return effects
    return [
        None if row.estimate is None else Shown(row.estimate, row.ci_lower, row.ci_upper, False)
        for row in rows
    ]


def _forest(rows: Sequence[ScorecardRow]) -> list[Line]:
    effects = _on_one_scale(rows)
    scale = plots.scale_for(effects)
    return [
        Line(row, effect, effect and plots.interval_bar(effect, scale))
        for row, effect in zip(rows, effects, strict=True)
    ]


def _trend(headline: ScorecardRow, nights: Mapping[Any, ScorecardRow]) -> str | None:
    days = sorted(
        day
        for day, row in nights.items()
        if headline.as_of
        and day <= headline.as_of
        and row.std_error
        and (row.spec_fingerprint, row.estimator) == (headline.spec_fingerprint, headline.estimator)
    )
    if len(days) < 2:
        return None
    return plots.night_by_night(days, list(filter(None, _on_one_scale([nights[d] for d in days]))))
