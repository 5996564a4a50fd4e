"""A played market's page in a real browser, and its verdicts."""

import numpy as np
import pytest

from socialads_spark import simulate
from socialads_spark.play.results import ArmResult
from socialads_spark.report.charts import PALE
from socialads_spark.report.simulation import render_simulation
from socialads_spark.report.verdicts import verdicts
from tests.support.markets import SURE, ad, ads_of, day, loners
from tests.support.pages import is_on_first_screen, words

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

    pace, theirs, ours = lines("billing")
    assert pace == [0, 25, 80, 135, 160] and theirs == [0, 100, 100, 100, 100]
    assert ours[-1] == 160 and ours == sorted(ours)
    assert lines("given-away") == [[0, 200, 200, 200, 200], [0] * 5]
    assert page.locator("#planners td.id").all_text_contents() == ["socialads", MARKUP]
    assert (
        f"60.00 (37.5% of the budgets) more than {MARKUP}" in page.locator("#verdicts").inner_text()
    )
    row = page.locator("#outcomes tr", has_text=MARKUP)
    assert row.locator(".outcomes .shares").all_text_contents() == [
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


def test_the_outcomes_of_a_budget_group_agree_with_the_json(screen):
    def all_to_one(tables):
        return [("a", user) for user in range(310)] if not len(tables["shown"]) else []

    ads = ads_of(*(ad(name, None, 0, 2, budget_group="G", group_budget=300.0) for name in "abc"))
    played = simulate(loners(400), ads, now=day(0), against={"one": all_to_one}, plays=2, **SURE)
    page, theirs = screen(render_simulation(played._results)), played["planners"][1]
    group, *members = page.locator("#outcomes tr").all()
    assert words(group.locator(".id")) == "Budget group G 300.00"
    assert (
        words(group.locator(".outcomes").last) == "103% \u2013 103% 300.00 billed, 10.00 given away"
    )
    for row, figures in zip(members, theirs["ads"], strict=True):
        assert words(row.locator(".id")) == f"{figures['ad_id']} in G"
        money = f"{figures['billed']:.2f} billed, {figures['given_away']:.2f} given away"
        assert words(row.locator(".money").last) == money
    assert theirs["runaways"] == 0 and words(members[0].locator(".shares").last).startswith("103%")


@pytest.fixture(scope="module")
def grid():
    def mine(tables):
        return [("a", user) for user in range(50)]

    ads = ads_of(*(ad(name, 100) for name in "abc"))
    vary = {"attention": [1, 2, 3], "max_seeds_per_wave": [60, 120, 290, 180]}
    against = ["blind", "followers", "ranked", {"mine": mine}]
    return simulate(loners(100), ads, now=day(0), vary=vary, against=against, plays=2, **SURE)


def test_the_best_setting_comes_first_against_each_rival_and_their_settings(screen, grid):
    page = screen(render_simulation(grid._results))
    assert words(page.locator("#answer")) == (
        "The best of 12 settings is socialads attention=3 max_seeds_per_wave=290. "
        "It bills 96.7% of the budgets."
    )
    sentences = page.locator("#verdicts li").all_inner_texts()
    assert len(sentences) == 6 and sentences[3] == (
        "It bills 240.00 (80.0% of the budgets) more than mine, which is beyond the noise."
    )
    assert "played with attention=1 max_seeds_per_wave=none" in words(page.locator("#rivals"))
    assert is_on_first_screen(page.locator("#rivals"))
    (best,) = (row for row in grid["planners"] if row["is_best"])
    assert best["billed"] == 290 and grid["planners"][-1]["billed_over_best_range"] == [-240, -240]


def test_ours_is_also_given_at_the_rivals_own_settings(show):
    ads = ads_of(*(ad(name, 100) for name in "abc"))
    vary = {"attention": [1, 3]}
    played = simulate(loners(100), ads, now=day(0), vary=vary, against="blind", plays=1, **SURE)
    told = words(show(render_simulation(played._results)).locator("#rivals"))
    assert told.endswith("attention=1. With those, socialads bills 33.3%, and blind 33.3%.")


def test_no_two_planners_of_a_grid_share_a_colour_but_the_grey_of_the_others(screen, grid):
    page = screen(render_simulation(grid._results))
    colours = page.evaluate("document.getElementById('given-away').data.map(t => t.line.color)")
    named = [colour for colour in colours if colour != PALE]
    assert len(colours) == 16 and len(named) == len({*named}) == 7
    assert page.locator("#outcomes tr").first.locator(".outcomes").count() == 7


def test_of_settings_that_bill_alike_the_best_gives_least_away():
    money = np.full((2, 1), 100.0)
    arms = [ArmResult("ours", {}, money + free, money, money, *[money] * 3) for free in (9, 2, 5)]
    assert max(arms, key=ArmResult.merit) is arms[1]


@pytest.mark.parametrize(
    ("over", "ends", "told"),
    [
        (5.0, [-1.0, 11.0], "5.00 (5.0% of the budgets) less than x, which may be noise"),
        (-5.0, [-9.0, -1.0], "5.00 (5.0% of the budgets) more than x, which is beyond the noise"),
        (5.0, None, "one play cannot tell"),
        (0.0, [0.0, 0.0], "the same as x in every play"),
    ],
)
def test_a_verdict_says_where_a_difference_is_noise(over, ends, told):
    rival = {"planner": "x", "label": "x", "billed_over_best": over, "billed_over_best_range": ends}
    (sentence,) = verdicts([{"planner": "socialads"}, rival], budget=100.0)
    assert told in sentence
