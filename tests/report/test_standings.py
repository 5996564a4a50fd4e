"""A played market's page in a real browser, and its verdicts."""

import pytest

from socialads_spark import simulate
from socialads_spark.report.verdicts import verdicts
from tests.support.markets import SURE, ad, ads_of, day, loners

MARKUP = "</script><img src=x> %{y}"


@pytest.fixture(scope="module")
def html(tmp_path_factory):
    def all_at_once(tables):
        return [(MARKUP, user) for user in range(300)] if not len(tables["shown"]) else []

    ads, file = (
        ads_of(ad(MARKUP, 100, 0, 3), ad("b" * 80, 60, 1, 2)),
        tmp_path_factory.mktemp("p") / "p",
    )
    against = {MARKUP: all_at_once}
    simulate(
        loners(400), ads, now=day(0), against=against, plays=2, html=file, engine="local", **SURE
    )
    return file.read_text(encoding="utf-8")


def test_the_page_shows_billing_against_pace_what_is_given_away_and_each_ad(show, html):
    page = show(html)

    def lines(chart):
        return page.evaluate(f"document.getElementById('{chart}').data.map(line => line.y)")

    pace, ours, theirs = lines("billing")
    assert pace == [0, 25, 80, 135, 160] and theirs == [0, 100, 100, 100, 100]
    assert ours[-1] == 160 and ours == sorted(ours)
    assert lines("given-away") == [[0] * 5, [0, 200, 200, 200, 200]]
    assert page.locator("#planners td.id").all_text_contents() == ["socialads", MARKUP]
    assert "60.00 less than socialads" in page.locator("#verdicts").inner_text()
    row = page.locator("#outcomes tr", has_text=MARKUP)
    assert row.locator(".outcomes small").all_text_contents() == [
        "100% \u2013 100%",
        "300% \u2013 300%",
    ]
    track, dot = (row.locator(f".outcomes {part}").first.bounding_box() for part in ("span", "b"))
    assert dot["x"] + dot["width"] / 2 == pytest.approx(track["x"] + track["width"] / 2, abs=1)


def test_the_page_fits_a_phone_and_keeps_the_planners_names_in_view(show, html):
    page = show(html)
    page.set_viewport_size({"width": 360, "height": 700})
    page.wait_for_function("() => document.querySelector('#billing svg').clientWidth < 360")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.locator("#planners td").last.scroll_into_view_if_needed()
    assert page.locator("#planners td.id").first.bounding_box()["x"] >= 0
    assert page.locator(".outcomes span").first.bounding_box()["width"] > 60


@pytest.mark.parametrize(
    ("over", "ends", "words"),
    [
        (5.0, [-1.0, 11.0], "5.00 more than ours (5.0% of the budgets), which may be noise"),
        (
            -5.0,
            [-9.0, -1.0],
            "5.00 less than ours (5.0% of the budgets), which is beyond the noise",
        ),
        (5.0, None, "one play cannot tell"),
        (0.0, [0.0, 0.0], "the same as ours in every play"),
    ],
)
def test_a_verdict_says_where_a_difference_is_noise(over, ends, words):
    other = {
        "planner": "x",
        "varied": {},
        "billed_over_first": over,
        "billed_over_first_range": ends,
    }
    (sentence,) = verdicts(
        {"budget": 100.0, "planners": [{"planner": "ours", "varied": {}}, other]}
    )
    assert words in sentence
