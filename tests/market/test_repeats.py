"""Ads that may be shown again, a server that stops them, and responses that come too late."""

import pyarrow as pa
import pytest

from socialads_spark import allocate, evaluate
from tests.support.campaigns import star
from tests.support.markets import SURE, Server, ad, ads_of, column, day, events, loners, noon, wave


def test_a_repeat_is_expected_to_win_its_share_of_the_clicks():
    shown = pa.concat_tables(events("a", range(1000), noon(on)) for on in (-2, -1))
    market = (1000, ad("a", 100, -2, 0, ctr=0.2, frequency_cap=3))
    result = wave(*market, shown=shown, engaged=shown[:0], priors={"fatigue": 0.6})
    assert column(result, "seeds") == {"a": 1000}
    assert column(result, "engagements")["a"] == pytest.approx(1000 * 0.2 * 0.6**2, rel=0.05)


def test_fatigue_is_not_read_as_a_poor_post():
    shown = pa.concat_tables(
        events("a", range(first, 4000), noon(on)) for first, on in ((0, -2), (800, -1))
    )
    engaged = [events("a", range(800), noon(-2)), events("a", range(800, 1120), noon(-1))]
    market = (9000, ad("a", 2000, -2, 2, ctr=0.2, frequency_cap=2))
    result = wave(*market, shown=shown, engaged=pa.concat_tables(engaged), ctr_deviation=0.5)
    assert column(result, "click_factor")["a"] == pytest.approx(1, abs=0.04)


def test_the_forecast_counts_on_repeats(tmp_path):
    banner = ad("a", 22, 0, 4, cpe=None, cpm=10.0, frequency_cap=3)
    server = Server(1000, tmp_path, banner)
    for number in range(5):
        result = server.plan(number, engaged=server.shown[:0])
        assert column(result, "forecast_billing")["a"] == pytest.approx(22, rel=0.03)
        server.serve(result, number)
    assert len(server.shown) == pytest.approx(2200, abs=10)
    assert server.shown.to_pandas().user_id.value_counts().max() <= 3


def test_a_wave_that_the_server_stopped_is_not_read_as_lost_auctions(tmp_path):
    always_on = ad("a", None, 0, 9, daily_budget=100.0, ctr=0.5)
    server = Server(20_000, tmp_path, always_on, server_stops=True)
    for number in range(5):  # all click, so the day's budget is spent on half of the pairs
        result = server.plan(number)
        server.serve(result, number, 100 / result.run["seeds"], hours=12)
    assert column(result, "serve_factor")["a"] == 1 and result.run["seeds"] < 220


@pytest.mark.parametrize(("window", "billed"), [("none", 1.0), ("1s", 0.17)])
def test_responses_after_the_attribution_window_are_not_counted_on(window, billed):
    rows = [edge for hub in range(0, 4000, 20) for edge in star(hub, range(hub + 1, hub + 20), 0.1)]
    edges = pa.table(list(zip(*rows, strict=True)), ["src", "dst", "p"])
    settings = {"priors": {"delay": "36h", "delay_deviation": 0.01}, "max_seeds": 200, **SURE}
    ads = ads_of(ad("a", 5000, ctr=1.0))
    result = allocate(edges, ads, now=day(0), attribution_window=window, **settings)
    assert column(result, "expected_billing")["a"] == pytest.approx(200 + 380 * billed, rel=0.05)


def test_what_passes_a_daily_budget_is_forecast_as_given_away():
    ads, pairs = (
        ads_of(ad("a", 100, 0, 9, daily_budget=10.0, ctr=1.0)),
        events("a", range(40), noon(0)),
    )
    result = evaluate(loners(500), ads, pairs.drop_columns("time"), now=day(0), **SURE)
    figures = [column(result, name)["a"] for name in ("expected_billing", "free_service", "regret")]
    assert figures == pytest.approx([10, 30, 90 + 30])
