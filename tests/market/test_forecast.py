"""What must be true of every forecast, on seeded random markets of users who can be counted."""

import numpy as np
import pyarrow as pa
import pytest

from socialads_spark import simulate
from tests.support.markets import SURE, ad, ads_of, column, day, events, loners, noon, wave

USERS, SEGMENT = 600, 100
AUDIENCES = pa.table(
    {"audience": [f"s{user // SEGMENT}" for user in range(USERS)], "user_id": range(USERS)}
)
SEEDS = range(8)


def random_market(seed):
    """Return ads and settings. The last segment is nobody's audience, and the others overlap."""
    rng = np.random.default_rng(seed)
    audiences = pa.concat_tables(
        [AUDIENCES, pa.table({"audience": ["most"] * 500, "user_id": range(500)})]
    )
    rows, offset = [], int(rng.choice([0, 1, 45]))
    for k in range(int(rng.integers(3, 7))):
        first, cpe = offset + int(rng.integers(0, 4)), float(rng.integers(1, 4))
        terms = {"audience": str(rng.choice(["most", "most", "s0", "s1"])), "cpe": cpe}
        budget = cpe * int(rng.integers(50, 500))
        rows.append(ad(f"a{k}", budget, first, first + int(rng.integers(0, 5)), **terms))
    rates = pa.table({"user_id": range(USERS), "visit_rate": rng.choice([0.2, 0.5, 1], USERS)})
    return rows, {
        "audiences": audiences,
        "user_table": rates,
        "attention_window": [None, "1d", "3d", "7d"][seed % 4],
        "shortage": ["share", "earn"][seed // 4 % 2],
    }


def forecasts(rows, settings):
    return column(wave(USERS, *rows, **settings), "forecast_billing")


@pytest.mark.parametrize("seed", SEEDS)
def test_forecasts_add_up_to_no_more_than_the_supply(seed):
    rows, settings = random_market(seed)
    rows = [row | {"budget": 1e6 * row["cpe"]} for row in rows]
    days = sorted(
        {d for row in rows for d in range(row["start"].toordinal(), row["end"].toordinal() + 1)}
    )
    window, supply = int((settings["attention_window"] or "999d")[:-1]), 0.0
    for rate in settings["user_table"]["visit_rate"].to_pylist()[:500]:
        served = {}  # a user who is planned whenever free
        for today in days:
            served[today] = rate * (1 - sum(p for d, p in served.items() if d > today - window))
        supply += sum(served.values())
    won = sum(forecasts(rows, settings)[row["ad_id"]] / row["cpe"] for row in rows)
    assert 0 < won <= 1.02 * supply


@pytest.mark.parametrize("more", ["budget", "days", "audience", "attention", "daily budget"])
@pytest.mark.parametrize("seed", SEEDS)
def test_more_never_lowers_an_ads_own_forecast(seed, more):
    (own, *others), settings = random_market(seed)
    if more == "daily budget":
        own |= {"end": None, "daily_budget": own["budget"] / 20}
    changes = {
        "budget": {"budget": 1.5 * own["budget"]},
        "days": {"end": own["end"] and own["end"] + (day(3) - day(0))},
        "audience": {"audience": "most" if own["audience"] != "most" else None},
        "daily budget": {"daily_budget": own["budget"]},
    }
    before = forecasts([own, *others], settings)["a0"]
    settings |= {"attention": 2} if more == "attention" else {}
    after = forecasts([own | changes.get(more, {}), *others], settings)["a0"]
    assert after >= before - 0.02 * own["budget"]


@pytest.mark.parametrize("seed", SEEDS)
def test_ads_that_are_alike_get_the_same(seed):
    rows, settings = random_market(seed)
    found = forecasts([*rows, rows[0] | {"ad_id": "twin"}], settings)
    assert found["twin"] == pytest.approx(found["a0"], abs=0.02 * rows[0]["budget"])


@pytest.mark.parametrize("seed", SEEDS)
def test_an_ad_that_shares_no_user_changes_no_other_forecast(seed):
    rows, settings = random_market(seed)
    alone = forecasts(rows, settings)
    beside = forecasts([*rows, ad("apart", 900, 2, 80, audience="s5", priority=9.0)], settings)
    for row in rows:
        assert beside[row["ad_id"]] == pytest.approx(alone[row["ad_id"]], abs=0.02 * row["budget"])


@pytest.mark.parametrize("seed", SEEDS)
def test_the_forecast_is_what_a_played_market_bills(seed):
    rows, settings = random_market(seed)
    forecast = sum(forecasts(rows, settings).values())
    tables = loners(USERS), ads_of(*rows), settings.pop("user_table")
    played = simulate(*tables, now=day(0), plays=3, against="none", **SURE, **settings)
    assert forecast == pytest.approx(played["planners"][0]["billed"], abs=0.05 * played["budget"])


def test_a_far_day_has_one_days_attention():
    rows = [ad(f"a{k}", 800, 60, 60) for k in range(5)]
    assert list(forecasts(rows, {"shortage": "share"}).values()) == pytest.approx(
        [USERS / 5] * 5, rel=0.02
    )


@pytest.mark.parametrize(("last", "forecast"), [(3, 0), (4, 200), (5, 400)])
def test_attention_comes_free_as_old_impressions_leave_the_window(last, forecast):
    shown = [events("gone", range(200), noon(-3)), events("gone", range(200, 400), noon(-2))]
    shown = pa.concat_tables([*shown, events("gone", range(400, USERS), noon(-1))])
    settings = {"shown": shown, "engaged": shown[:0], "attention_window": "7d"}
    assert forecasts([ad("a", 900, 0, last)], settings)["a"] == pytest.approx(forecast, abs=2)


def test_many_small_audiences_are_each_counted():
    audiences = pa.table({"audience": [f"s{u // 10}" for u in range(6000)], "user_id": range(6000)})
    rows = [ad(f"a{k}", 20, 1, 3, audience=f"s{k}") for k in range(600)]
    found = column(wave(6000, *rows, audiences=audiences), "forecast_billing")
    assert list(found.values()) == pytest.approx([10] * 600)


def test_a_budget_that_buys_next_to_nothing_gets_no_seed():
    assert wave(10, ad("a", 1e-300, 0, 4, cpe=1e15)).run["seeds"] == 0
