"""Where a table gives no click rate or visit rate, and where another pacer serves."""

import numpy as np
import pyarrow as pa
import pytest

from socialads_spark import allocate
from tests.support.markets import Server, ad, ads_of, column, day, events, loners, noon, wave


def warned(result, words):
    return any(words in warning for warning in result.run["warnings"])


def test_an_ad_with_no_click_rate_is_planned_at_the_mean_of_the_others():
    result = wave(9000, ad("a", 20, ctr=0.02), ad("b", 20, ctr=0.06), ad("new", 40))
    assert column(result, "seeds")["new"] == pytest.approx(40 / 0.04, rel=0.05)
    assert not warned(result, "click rate of 1")


def test_it_is_less_sure_of_a_typical_rate_than_of_a_given_one():
    ads = ads_of(ad("given", 200, ctr=0.1), ad("new", 200))
    result = allocate(loners(9000), ads, now=day(0))
    low, high = (column(result, f"engagements_{name}") for name in ("p05", "p95"))
    assert high["new"] - low["new"] > 2 * (high["given"] - low["given"])


def test_a_banner_whose_engagements_are_not_logged_tells_no_rate():
    shown = events("banner", range(5000), noon(-1))
    rows = ad("a", 20, ctr=0.1), ad("new", 20), ad("banner", 50, -1, 0, cpe=None, cpm=10.0)
    result = wave(9000, *rows, shown=shown, engaged=shown[:0])
    assert column(result, "seeds")["new"] == pytest.approx(200, rel=0.05)


@pytest.mark.parametrize(("ctr", "listed"), [(0.01, "old"), (0.2, "old"), (0.05, "another")])
def test_past_ads_tell_the_click_rate_listed_or_not(ctr, listed):
    shown = events("old", range(6000), noon(-9))
    rows = ad("a", 30), ad(listed, 5000, -10, -8)
    result = wave(6000, *rows, shown=shown, engaged=shown[: round(6000 * ctr)])
    assert column(result, "seeds")["a"] == pytest.approx(30 / ctr, rel=0.1)


def test_a_logged_rate_is_that_of_a_typical_user_and_a_given_prior_wins():
    users = pa.table({"user_id": range(1000), "ctr_factor": [4.0] * 1000})
    shown = events("keen", range(1000), noon(-1))
    rows = ad("a", 50), ad("keen", 200, -1, 0)
    logs = {"shown": shown, "engaged": shown[:200], "user_table": users, "attention": 0}
    assert wave(4000, *rows, **logs).run["settings"]["priors"]["ctr"] == pytest.approx(0.05)
    result = wave(4000, *rows, **logs, priors={"ctr": 0.3})
    assert result.run["settings"]["priors"]["ctr"] == 0.3


def test_with_nothing_to_go_by_the_forecast_says_that_it_rests_on_one():
    result = wave(100, ad("a", 10))
    assert column(result, "seeds") == {"a": 10}
    assert warned(result, "'a' rests on a click rate of 1") and warned(result, "visit rate of 1")
    users = pa.table({"user_id": range(100), "visit_rate": [1.0] * 100})
    assert not wave(100, ad("a", 10, ctr=1.0), user_table=users).run["warnings"]


@pytest.mark.parametrize(("visits", "ctr"), [(0.02, 1.0), (0.3, 0.1)])
def test_a_market_with_neither_rate_lands(visits, ctr, tmp_path):
    rng, server = np.random.default_rng(0), Server(40_000, tmp_path, ad("a", 300, 0, 5))
    engaged = server.engaged
    for number in range(6):
        result = server.plan(number, engaged=engaged, ctr_deviation=None)
        served = server.serve(result, number, visits)
        engaged = pa.concat_tables([engaged, served.filter(rng.random(len(served)) < ctr)])
    assert len(engaged) == pytest.approx(300, rel=0.1) and not warned(result, "rests on")


def test_shadow_plans_say_how_little_was_followed_and_stay_fit_to_serve(tmp_path):
    server = Server(9000, tmp_path, ad("a", 1250, 0, 6, ctr=1.0))
    for number in range(4):
        result = server.plan(number)
        ours = result.allocations["user_id"].to_pylist()[:20]
        theirs = range(8000 - 200 * number, 8000 - 200 * number + 180)
        assert not {*theirs} & {*result.allocations["user_id"].to_pylist()}
        rows = events("a", [*ours, *theirs], noon(number))
        server.shown = server.engaged = pa.concat_tables([server.shown, rows])
    assert column(result, "serve_factor")["a"] == pytest.approx(0.1, abs=0.01)
    assert warned(result, "of 200 impressions during the last wave, 20 were planned")
    assert result.run["seeds"] == pytest.approx(200, rel=0.03)
    server.serve(server.plan(4), 4)
    live = server.plan(5)
    assert column(live, "serve_factor")["a"] > 0.95 and not warned(live, "Another pacer")
    assert live.run["seeds"] == pytest.approx(200, rel=0.05)
