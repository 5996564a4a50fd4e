"""A market's page in a real browser."""

import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pytest

from socialads_spark.report.pace import HEIGHT, WIDTH
from socialads_spark.report.page import render_page
from tests.support.fabricated import fabricated_ad, fabricated_run
from tests.support.markets import Server, ad, column, events, noon, wave
from tests.support.pages import is_on_first_screen, words

NOW = datetime(2026, 4, 7, tzinfo=UTC)
MARKUP = "</script><img src=x>"
FEW = pa.table({"audience": ["few"], "user_id": [0]})


def market_ad(number, **columns):
    budget, is_behind = 100.0 + number, number % 100 == 7
    row = fabricated_ad(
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
    return row | columns


def market_page(*ads, **columns):
    return render_page(fabricated_run(ads, **{"now": NOW, "forecast_billing": 9.0} | columns))


def row_of(page, name):
    return page.locator("#market tbody tr", has=page.get_by_text(name, exact=True))


def figure(row, name):
    return row.locator(f'[data-of="{name}"]').inner_text()


def listed(page):
    return page.locator("#market tbody tr:not([hidden]) .name").all_text_contents()


def test_a_thousand_ads_are_sorted_and_filtered_with_the_needy_first(show):
    ads = list(map(market_ad, range(1000)))
    page = show(market_page(*ads), 1280)
    needy = [f"ad {number}" for number in range(907, 0, -100)]
    assert listed(page)[:10] == needy and len(listed(page)) == 1000
    assert page.locator("#market tbody tr").first.bounding_box()["y"] < 450
    assert "raise --attention" in page.locator("#market tbody tr").first.inner_text()
    assert page.locator("#market svg").count() == 900 and MARKUP in listed(page)

    for first in ("ad 0", "ad 999"):
        page.get_by_role("button", name="Budget", exact=True).click()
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


@pytest.mark.parametrize(("now", "hours"), [("2026-03-29T22:00Z", 23), ("2026-10-25T23:00Z", 25)])
def test_an_earlier_wave_keeps_its_date_over_a_change_of_the_clocks(screen, now, hours):
    one = market_ad(1, delivery=json.dumps({"waves": [[hours * 3600, 9, 5]]}))
    run = {"now": datetime.fromisoformat(now), "settings": {"zone": "Europe/Berlin"}}
    page = screen(market_page(one, **run))
    assert page.locator(".waves title").text_content() == f"{now[:10]} 00:00: 5 served of 9 planned"


def test_an_ad_with_no_end_is_held_against_its_daily_budget(show):
    logs = {name: events("a", range(45), noon(-1)) for name in ("shown", "engaged")}
    page = show(render_page(wave(2000, ad("a", None, -2, None, daily_budget=30.0), **logs)._tables))
    assert words(page.locator(".lead")) == "-30.00 60.00 due by now"
    assert float(page.locator("line.today").get_attribute("x1")) == WIDTH / 2
    assert page.locator("#market svg text").text_content() == "120.00"


def test_an_ad_with_dates_and_no_total_is_held_against_all_its_days(screen):
    logs = {name: events("a", range(70), noon(-2)) for name in ("shown", "engaged")}
    running, ended = (
        render_page(wave(2000, ad("a", None, end - 6, end, daily_budget=100.0), **logs)._tables)
        for end in (0, -1)
    )
    page = screen(running)
    assert words(page.locator(".lead")) == "-530.00 600.00 due by now"
    assert "of 700.00" in words(page.locator(".headlines"))
    page = screen(ended)
    assert [figure(page, name) for name in ("Budget", "Of budget")] == ["700.00", "10%"]
    assert "10.0% 70.00 of 700.00" in words(page.locator(".headlines"))


def test_an_always_on_ad_owes_all_its_days_and_is_never_told_to_extend(screen):
    always = ad("always", None, -60, None, daily_budget=100.0)
    result = wave(10, always, ad("dated", 5000, 0, 2, audience="few"), audiences=FEW)
    page = screen(render_page(result._tables))
    row = row_of(page, "always")
    assert words(row.locator(".lead")).endswith("6,000.00 due by now")
    assert figure(row, "Budget") == "9,000.00" and "behind" in words(row)
    assert "extend" not in words(row) + words(page.locator(".headlines"))
    assert page.get_by_text("extend").count() == row_of(page, "dated").get_by_text("extend").count()


def test_an_ad_far_over_its_budget_says_what_was_given_away_and_what_to_do(screen):
    rows = [events("viral", range(350), noon(-1)), events("daily", range(400, 490), noon(-1))]
    logs = dict.fromkeys(("shown", "engaged"), pa.concat_tables(rows))
    ads = ad("viral", 100, -2, 3), ad("daily", None, -1, 3, daily_budget=10.0), ad("fine", 5)
    page = screen(render_page(wave(2000, *ads, **logs)._tables))
    for name, given in (("viral", "250.00"), ("daily", "80.00")):
        told = words(row_of(page, name).locator(".outcome"))
        assert f"{given} given away so far" in told and "have the ad server stop it" in told
    assert listed(page)[-1] == "fine"
    assert "110.00 330.00 given away" in words(page.locator(".headlines"))


def test_an_ended_ad_has_its_result_and_no_line_that_the_logs_do_not_hold(screen):
    rows = [events("short", range(45), noon(-3)), events("over", range(80), noon(-3))]
    logs = dict.fromkeys(("shown", "engaged"), pa.concat_tables(rows))
    ads = (ad(name, 50, -5, -2) for name in ("short", "over"))
    page = screen(render_page(wave(100, *ads, **logs)._tables))
    assert words(row_of(page, "short").locator(".outcome")) == "ended 45.00 billed, 5.00 short"
    assert words(row_of(page, "over").locator(".outcome")) == "ended 50.00 billed, 30.00 given away"
    assert page.locator("#market svg").count() == 0


def test_a_budget_group_has_its_total_and_its_pace(screen):
    terms = {"budget_group": "Spring", "group_budget": 1000.0}
    ads = ad("a", None, -4, -3, **terms), ad("b", None, -2, 5, **terms), ad("alone", 5)
    rows = [events("a", range(120), noon(-4)), events("b", range(30), noon(-1))]
    logs = dict.fromkeys(("shown", "engaged"), pa.concat_tables(rows))
    result = wave(3000, *ads, **logs)
    page = screen(render_page(result._tables))
    group, forecast = page.locator("#groups tbody tr"), column(result, "forecast_billing")
    assert words(group.locator(".id")) == "Spring 2 ads"
    assert [figure(group, name) for name in ("Budget", "Spent")] == ["1,000.00", "150.00"]
    assert words(group.locator(".lead")) == "-250.00 400.00 due by now"
    assert figure(group, "Forecast") == f"{forecast['a'] + forecast['b']:,.2f}"
    assert "in Spring, which has spent 150.00 of 1,000.00" in words(row_of(page, "b"))
    assert "100%" not in words(row_of(page, "a"))
    page.fill("#find", "spring")
    assert sorted(listed(page)) == ["a", "b"]


def test_a_stalled_feed_is_the_first_thing_on_the_page(screen, tmp_path):
    server = Server(20_000, tmp_path, ad("a", 9000, 0, 9))
    for number in range(3):
        server.serve(server.plan(number), number)
    stalled = server.engaged
    for number in range(3, 6):
        server.serve(server.plan(number, engaged=stalled), number)
    tables = server.plan(6, engaged=stalled)._tables
    warnings = json.dumps(["edges: dropped 1 self-loop."] * 9 + tables.run["warnings"])
    runs = tables.runs.drop_columns("warnings").append_column("warnings", [[warnings]])
    page = screen(render_page(replace(tables, runs=runs)))
    first = page.locator("header + *")
    assert words(first).startswith("A feed has stalled") and "72 hours" in words(first)
    assert is_on_first_screen(first)


def test_a_bid_is_shown_beside_its_price_and_sorted_by(screen):
    bids = {1: {"bid": 1.5}, 2: {"bid": None}, 3: {"bid": 0.004, "cpe": None, "cpm": 8.0}}
    tables = fabricated_run([market_ad(k, **bids[k]) for k in bids], now=NOW, forecast_billing=9.0)
    rows = pa.Table.from_pylist(
        [row | bids[k] for row, k in zip(tables.ad_results.to_pylist(), bids, strict=True)]
    )
    page = screen(render_page(replace(tables, ad_results=rows)))
    assert "1.50 of 2.00" in words(row_of(page, "ad 1"))
    assert "4.00 of 8.00 for 1,000" in words(row_of(page, "ad 3"))
    for order in (["ad 1", "ad 3", "ad 2"], ["ad 3", "ad 1", "ad 2"]):
        page.get_by_role("button", name="Bid").click()
        assert listed(page) == order


def test_an_end_is_its_last_day_in_the_markets_zone(show):
    page = show(render_page(wave(10, ad("a", 5, 0, 3), zone="Asia/Tokyo")._tables))
    assert words(page.locator("td.date")) == "2026-04-10 Asia/Tokyo from 2026-04-07"


def test_ids_of_any_script_are_spelt_as_given_and_found(show):
    ids = ["春\u3000セール", "می\u200cروم", "no\u00a0break"]
    page = show(render_page(wave(10, *(ad(name, 1) for name in ids))._tables))
    for name in ids:
        page.fill("#find", name)
        assert listed(page) == [name]
    page.fill("#find", "no break")
    assert listed(page) == [ids[2]]


def test_ads_are_found_without_their_accents(screen):
    ids = {"istanbul": "İstanbul Yaz", "cafe creme": "Café Crème"}
    page = screen(render_page(wave(10, *(ad(name, 1) for name in ids.values()))._tables))
    for typed, name in ids.items():
        page.fill("#find", typed)
        assert listed(page) == [name]


def test_ads_are_sorted_and_found_by_their_names_and_not_their_terms(screen):
    ads = [ad(f"ad-{k}", 50, daily_budget=25.0 if k in (1, 6) else None) for k in (1, 6, 62, 120)]
    page = screen(render_page(wave(10, *ads)._tables))
    page.get_by_role("button", name="Ad", exact=True).click()
    assert listed(page) == ["ad-1", "ad-6", "ad-62", "ad-120"]
    page.fill("#find", "ad-62")
    assert listed(page) == ["ad-62"] and page.locator("#market tbody tr:visible").count() == 1


def test_a_warning_spells_ids_as_given_and_keeps_controls_harmless(screen):
    ids = ["春\u3000セール", "می\u200cروم", "a\u202eb\x1b[2J"]
    page = screen(render_page(wave(10, *(ad(name, 0) for name in ids))._tables))
    told = page.locator(".warnings").text_content()
    assert all(f"'{name}'" in told for name in (*ids[:2], r"a\u202eb\x1b[2J"))


@pytest.mark.parametrize("width", [375, 800, 1241, 1280])
def test_all_columns_stay_in_view_beside_a_long_id_and_large_sums(show, width):
    large = dict.fromkeys(("spent", "forecast_billing", "forecast_p95"), 1_234_567.0)
    large |= {"budget": 2e6, "forecast_p05": 1e6, "forecast_if_shared": 1.5e6}
    learnt = {"waves": [[86_400 * k, 9, 5] for k in range(1, 15)], "half_life_days": 3}
    one = market_ad(7, ad_id="spring_" * 30, delivery=json.dumps(learnt), **large)
    one |= {"serve_factor": 0.6, "chance_factor": 1.2, "click_factor": 0.7}
    page = show(market_page(one, settings={"zone": "America/Argentina/Buenos_Aires"}), width)
    rights = page.locator("#market :is(td, button)").evaluate_all(
        "nodes => nodes.map(node => node.getBoundingClientRect().right)"
    )
    frame = page.locator(".tall").bounding_box()
    assert max(rights) <= frame["x"] + frame["width"] + 1 <= width
    assert page.locator("#market td:visible").count() == 10
