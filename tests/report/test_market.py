"""A market's page in a real browser."""

import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from socialads_spark.report.market import HEIGHT, WIDTH, bars
from socialads_spark.report.page import render_page
from tests.support.fabricated import fabricated_ad, fabricated_run
from tests.support.markets import Server, ad, column, events, noon, wave

NOW = datetime(2026, 4, 7, tzinfo=UTC)
MARKUP = "</script><img src=x>"


def market_ad(number):
    budget, is_behind = 100.0 + number, number % 100 == 7
    return fabricated_ad(
        MARKUP if number == 500 else f"ad {number}",
        budget,
        gains=(5.0,),
        spent=10.0,
        status="behind" if is_behind else "ended" if number % 10 == 0 else "on pace",
        behind_because="attention" if is_behind else None,
        forecast_billing=budget / (1 + is_behind),
        forecast_p05=budget / 3,
        forecast_p95=budget,
        starts_at=NOW - timedelta(2),
        ends_at=NOW + timedelta(3),
        spend_history=json.dumps([[172_800, 0], [0, 10]]),
    )


def listed(page):
    return page.locator("#market tbody tr:not([hidden]) .name").all_text_contents()


def test_a_thousand_ads_are_sorted_and_filtered_with_the_needy_first(show):
    ads = list(map(market_ad, range(1000)))
    page = show(render_page(fabricated_run(ads, now=NOW, forecast_billing=9.0, spent=1.0)))
    needy = [f"ad {number}" for number in range(907, 0, -100)]
    assert listed(page)[:10] == needy and len(listed(page)) == 1000
    assert page.locator("#market tbody tr").first.bounding_box()["y"] < 450
    assert "raise --attention" in page.locator("#market tbody tr").first.inner_text()
    assert page.locator("#market svg").count() == 1000 and MARKUP in listed(page)

    for first in ("ad 0", "ad 999"):
        page.get_by_role("button", name="Budget").first.click()
        assert listed(page)[0] == first
    page.select_option("#kind", "needy")
    assert listed(page) == needy
    page.select_option("#kind", "ended")
    page.fill("#find", "AD 99")
    assert listed(page) == ["ad 990"]
    assert page.locator("#listed").text_content() == "1 of 1,000"


def test_a_real_runs_spend_is_drawn_against_its_pace_and_forecast(show):
    logs = {name: events("a", range(40), noon(-1)) for name in ("shown", "engaged")}
    page = show(wave(100, ad("a", 200, -2, 1), **logs)._repr_html_())

    def shares(name):
        text = page.frames[-1].locator(f"#market .{name}").get_attribute("points")
        points = [map(float, point.split(",")) for point in text.split()]
        return [(x / WIDTH, 1 - y / HEIGHT) for x, y in points]

    assert shares("pace")[::8] == [(0, 0), (1, 1)]
    assert shares("spend")[0] == (0, 0) and shares("spend")[-1] == pytest.approx((0.5, 0.2))
    assert {round(y, 2) for x, y in shares("spend") if x < 0.37} == {0}
    assert shares("forecast")[-1] == pytest.approx((1, 0.5), abs=0.01)  # all 100 users
    assert shares("fan")[1][1] <= 0.505 and shares("fan")[2][1] >= 0.495


def test_planned_is_drawn_against_served_for_each_day(show, tmp_path):
    server = Server(2000, tmp_path, ad("a", 400, 0, 4))
    for number, share in enumerate((0.5, 0.25)):
        planned = len(server.serve(server.plan(number), number, share))
    result = server.plan(2)
    page = show(render_page(result._tables))
    heights = {
        kind: [float(bar.get_attribute("height")) for bar in page.locator(f"rect.{kind}").all()]
        for kind in ("planned", "served")
    }
    assert np.divide(heights["served"], heights["planned"]) == pytest.approx([0.5, 0.25], abs=0.01)
    assert (
        page.locator(".waves title")
        .last.text_content()
        .startswith(f"2026-04-08 00:00: {planned} served of")
    )
    assert (
        f"{column(result, 'serve_factor')['a']:.0%}" in page.locator("#market tbody").inner_text()
    )


def test_an_earlier_wave_keeps_its_date_over_a_change_of_the_clocks():
    now = datetime(2026, 3, 30, tzinfo=ZoneInfo("Europe/Berlin"))
    (bar,) = bars({"delivery": json.dumps({"waves": [[23 * 3600, 9, 5]]})}, now)
    assert bar.text.startswith("2026-03-29 00:00")


def test_an_ad_with_no_end_is_held_against_its_daily_budget(show):
    logs = {name: events("a", range(45), noon(-1)) for name in ("shown", "engaged")}
    page = show(render_page(wave(2000, ad("a", None, -2, None, daily_budget=30.0), **logs)._tables))
    assert page.locator(".lead").inner_text().split("\n") == ["-30.00", "60.00 due by now"]
    assert float(page.locator("line.today").get_attribute("x1")) == WIDTH / 2
    assert page.locator("#market svg text").text_content() == "120.00"


def test_an_ad_with_dates_and_no_total_is_held_against_all_its_days(show):
    logs = {name: events("a", range(70), noon(-2)) for name in ("shown", "engaged")}
    running, ended = (
        render_page(wave(2000, ad("a", None, end - 6, end, daily_budget=100.0), **logs)._tables)
        for end in (0, -1)
    )
    assert show(running).locator(".lead").inner_text().endswith("600.00 due by now")
    cells = show(ended).locator("#market tbody td").all_inner_texts()
    assert "700.00" in cells and "10%" in cells


def test_an_ended_ad_has_no_line_that_the_logs_do_not_hold(show):
    logs = {name: events("a", range(45), noon(-3)) for name in ("shown", "engaged")}
    page = show(render_page(wave(100, ad("a", 50, -5, -2), **logs)._tables))
    assert page.locator("#market .spend").get_attribute("points") == ""
    assert page.locator("line.today").count() == 0


def test_an_end_is_its_last_day_in_the_markets_zone(show):
    page = show(render_page(wave(10, ad("a", 5, 0, 3), zone="Asia/Tokyo")._tables))
    assert page.locator("td.date").inner_text().split("\n") == [
        "2026-04-10",
        "Asia/Tokyo",
        "from 2026-04-07",
    ]


def test_ids_of_any_script_are_spelt_as_given_and_found(show):
    ids = ["春\u3000セール", "می\u200cروم", "no\u00a0break"]
    page = show(render_page(wave(10, *(ad(name, 1) for name in ids))._tables))
    for name in ids:
        page.fill("#find", name)
        assert listed(page) == [name]
    page.fill("#find", "no break")
    assert listed(page) == [ids[2]]


def test_ads_are_found_without_their_accents(show):
    ids = {"istanbul": "İstanbul Yaz", "cafe creme": "Café Crème"}
    page = show(render_page(wave(10, *(ad(name, 1) for name in ids.values()))._tables))
    for typed, name in ids.items():
        page.fill("#find", typed)
        assert listed(page) == [name]


def test_ads_are_sorted_and_found_by_their_names_and_not_their_terms(show):
    ads = [ad(f"ad-{k}", 50, daily_budget=25.0 if k in (1, 6) else None) for k in (1, 6, 62, 120)]
    page = show(render_page(wave(10, *ads)._tables))
    page.get_by_role("button", name="Ad", exact=True).click()
    assert listed(page) == ["ad-1", "ad-6", "ad-62", "ad-120"]
    page.fill("#find", "ad-62")
    assert listed(page) == ["ad-62"]


def test_the_name_stays_in_view_on_a_phone(show):
    page = show(render_page(wave(10, ad("shoes", 5))._tables))
    page.set_viewport_size({"width": 375, "height": 700})
    before = page.locator(".name").bounding_box()["x"]
    assert page.evaluate("document.querySelector('.tall').scrollLeft = 500") == 500
    assert page.locator(".name").bounding_box()["x"] == before
