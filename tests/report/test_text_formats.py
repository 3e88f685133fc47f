import csv
import io
import json

import pytest
from markdown_it import MarkdownIt
from rich.cells import cell_len

from tests.support.scorecards import HOSTILE, hostile_scorecard, large_scorecard
from unify_spark import combine_summaries
from unify_spark.commands.output import scorecard_text
from unify_spark.report import text


@pytest.mark.parametrize("card", [hostile_scorecard(), large_scorecard()], ids=["hostile", "large"])
def test_the_terminal_table_fits_100_columns_and_cuts_no_number(card):
    shown = scorecard_text(card, "table")
    assert max(map(cell_len, shown.splitlines())) <= 100
    assert "\x1b" not in shown
    for row in card.rows:
        assert not row.headline or text.span(row.ci_lower, row.ci_upper) in shown


def test_labels_stay_text_in_the_terminal():
    shown = repr(hostile_scorecard())
    for label in ("<b>x</b>", "=1+1", "[red]", "o'clock", ":smile:", "\\x1b[2J"):
        assert label in shown


def test_csv_holds_no_formula_and_keeps_negative_numbers():
    rows = list(csv.DictReader(io.StringIO(scorecard_text(hostile_scorecard(), "csv"))))
    values = {row["segment_value"] for row in rows}
    assert {"'=1+1", "'@SUM(A1)", "-5", "<b>x</b>", "o'clock"} <= values
    assert float(rows[0]["estimate"]) < 0


def test_json_is_strict_and_exact():
    content = json.loads(scorecard_text(hostile_scorecard(), "json"), parse_constant=pytest.fail)
    assert list(content) == ["scorecard", "checks", "decisions"]
    assert {row["segment_value"] for row in content["scorecard"]} == {None, *HOSTILE}


def test_markdown_renders_labels_as_text():
    rendered = MarkdownIt("commonmark").enable("table").render(hostile_scorecard().to_markdown())
    assert "<td>&lt;img src=x onerror=alert(1)&gt; | *y* (goal)</td>" in rendered
    assert rendered.count("<td") == 6
    assert (
        "(&lt;/style&gt;&lt;script&gt;). It makes &lt;img src=x onerror=alert(1)&gt; |" in rendered
    )


def test_a_p_value_below_the_smallest_double_is_zero_and_shown_as_a_bound():
    parts = [
        {"metric": "y", "arm": arm, "n": 10**6, "mean": i, "variance": 1}
        for i, arm in enumerate("ab")
    ]
    card = combine_summaries(parts, control="a")
    assert card.row("y").p_value == 0
    assert "<1e-300" in repr(card)
    assert "&lt;1e-300" in card.to_html()


def test_a_headline_never_shows_an_interval_that_contradicts_its_verdict():
    parts = [
        {"metric": "y", "arm": arm, "n": 100, "mean": m, "variance": 100}
        for arm, m in (("a", 1), ("b", 5))
    ]
    row = combine_summaries(parts, control="a").row("y")
    assert (row.verdict, row.rel_ci_lower < 0) == ("better", True)
    assert text.effect(row) == "+4.000 (+1.211 to +6.789)"
