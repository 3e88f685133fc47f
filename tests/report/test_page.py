"""The report, as text and in real headless Chromium."""

import html
import re
import shutil

import pytest

from tests.support.scorecards import hostile_scorecard, large_scorecard, log_scorecard
from tests.support.shop import day
from unify_spark import Scorecard
from unify_spark.report.html import report_page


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
        assert tab.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert tab.locator("script, u, s, img[src=x]").count() == 0
        assert tab.get_by_text("<b>x</b>", exact=True).is_visible()
        assert tab.locator("#index a").count() == 3
        assert problems == []
