"""The report, as text and in real headless Chromium."""

import dataclasses
import html
import json
import re
import shutil

import pytest

from tests.support.scorecards import hostile_scorecard, large_scorecard, log_scorecard
from tests.support.shop import day
from tests.support.trials import each_decision, trial, weekly_scorecard
from unify_spark import Scorecard
from unify_spark.report.html import report_page


def test_a_log_shows_how_its_weights_are_spread_and_what_a_clip_would_do():
    card = log_scorecard(day(3))
    levels = [(2, 0.68, -0.0045), (178.3, 0, -0.0039)]
    names = ("clip", "weight_above", "estimate")
    profile = json.dumps([dict(zip(names, level, strict=True)) for level in levels])
    rows = tuple(dataclasses.replace(row, weight_profile=profile) for row in card.rows)
    shown = " ".join(re.sub("<[^>]+>", " ", report_page(Scorecard(rows, card.checks))).split())
    assert "Weights above 2 carry 68.0%" in shown
    assert "clip: 2 -0.004500 no clip -0.003900" in shown


@pytest.fixture(scope="module")
def page():
    history = [
        row for night in range(3) for row in log_scorecard(day(night), 300 * (night + 1)).rows
    ]
    return report_page(
        Scorecard.joined([log_scorecard(day(3)), hostile_scorecard(), large_scorecard()]), history
    )


def test_failed_checks_come_before_any_effect(page):
    places = [
        page.index(words) for words in ("Do not act", "probabilities do not add up", "What moved")
    ]
    assert places == sorted(places)
    for words in (
        "Night by night",
        "Health of the weights",
        "By platform",
        "the traffic that each saves",
    ):
        assert words in page


def test_the_page_is_self_contained_and_small_enough_to_mail(page):
    assert all(
        link.startswith(("#", "data:")) for link in re.findall(r'(?:src|href)="([^"]*)"', page)
    )
    assert len(page.encode()) < 2_000_000


def words_of(page):
    return " ".join(
        html.unescape(re.sub(r"<style.*?</style>|<[^>]*>", " ", page, flags=re.S)).split()
    )


def test_an_experiment_opens_with_its_decision_and_ends_with_what_is_exploratory():
    shown = words_of(each_decision()["ship"].to_html())
    parts = ("✔ Ship It improves", "revenue: +3.0%", "Goal", "Guardrails latency", "Exploratory")
    places = [shown.index(part) for part in (*parts, "1 of 1 stands out", "about 5%", "scrolls")]
    assert places == sorted(places)


def test_the_index_puts_what_needs_a_person_first_and_says_what_changed():
    cards = [
        trial(name="flat"),
        trial({"revenue": 0.03}, name="won"),
        trial({"revenue": -0.03}, name="lost"),
    ]
    cards += [trial(name="broken", allocation={"old": 3, "new": 2}), trial(name="fresh")]
    before = [trial(name=name, on=9).decisions[0] for name in ("flat", "won", "broken")]
    before += trial({"revenue": -0.03}, name="lost", on=9).decisions
    index = report_page(Scorecard.joined(cards), earlier=before).partition("</nav>")[0]
    lines = re.findall(
        r'<li class="(\w+)">.*?<a [^>]*>(\w+)</a>(?: <small[^>]*>↻ (.*?)<)?', index, re.S
    )
    assert lines == [
        ("investigate", "broken", "was wait on Mar 9"),
        ("stop", "lost", ""),
        ("ship", "won", "was wait on Mar 9"),
        ("wait", "fresh", "new"),
        ("wait", "flat", ""),
    ]


def test_a_ramp_is_a_step_and_a_stall_is_a_gap():
    page = trial(daily=[100, 100, 400, 0, 400], on=7).to_html()
    (days, path), _ = re.findall(r'viewBox="0 0 (\d+) 100"[^>]*Units[^>]*><path d="([^"]*)', page)
    columns = {int(x): int(h) for x, h in re.findall(r"M(\d+)\.1 100v-(\d+)", path)}
    assert (days, columns) == ("7", {0: 25, 1: 25, 2: 100, 4: 100})
    assert "None has entered since Mar 5" in page


def test_weeks_of_entry_are_a_trend_and_an_adjustment_saves_days():
    card = weekly_scorecard()
    shown, saved = words_of(card.to_html()), card.row("y").variance_reduction
    assert re.search(r"Does the effect last\? .* week 1 week 2 week 3", shown)
    assert f"saved about {21 / (1 - saved) - 21:.0f} days of traffic" in shown
    assert "Does the effect last" not in trial().to_html()


def test_results_stored_without_roles_or_decisions_still_make_a_page():
    card = trial()
    rows = tuple(dataclasses.replace(row, role=None) for row in card.rows)
    shown = words_of(report_page(Scorecard(rows, card.checks), failures={"other": "no table"}))
    assert ("No decision" in shown, "What moved" in shown, "Goal" in shown) == (True, True, False)


def test_a_notebook_gets_the_page_in_a_sandbox():
    card = hostile_scorecard()
    (source,) = re.fullmatch(
        r'<iframe sandbox [^>]* srcdoc="([^"]*)"></iframe>', card._repr_html_()
    ).groups()
    assert html.unescape(source) == card.to_html()


@pytest.mark.slow
@pytest.mark.parametrize("width", [360, 1200])
def test_chromium_shows_it_offline_with_labels_as_text_and_no_sideways_scroll(
    page, tmp_path, width
):
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or pytest.skip("chromium is not on the PATH")
    (tmp_path / "report.html").write_text(page, encoding="utf-8")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        tab = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
        problems = []
        tab.on("console", lambda message: problems.append(message.text))
        tab.goto((tmp_path / "report.html").as_uri())
        closed = tab.locator("details.metric:not([open])").first
        assert not closed.locator("dl").is_visible()
        tab.evaluate("document.querySelectorAll('details').forEach(part => part.open = true)")
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
        assert tab.locator("svg.bar circle").first.is_visible()
        assert tab.locator("script, u, s, img[src=x]").count() == 0
        assert tab.get_by_text("<b>x</b>", exact=True).is_visible()
        assert tab.locator("#index a").count() == 3
        assert problems == []
