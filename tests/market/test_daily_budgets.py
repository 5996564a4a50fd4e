"""Daily budgets at any wave length, on users who bring only themselves."""

from datetime import timedelta

import numpy as np
import pyarrow as pa
import pytest

from socialads_spark import allocate
from tests.support.campaigns import star
from tests.support.markets import SURE, Server, ad, ads_of, column, day, events, noon, wave

SEEDS = range(4)
MIDNIGHT = noon(-0.5)


@pytest.mark.parametrize("seed", SEEDS)
def test_short_waves_spend_each_days_budget_and_no_more(seed):
    rng = np.random.default_rng(seed)
    hours, daily = (2, 3, 5, 8)[seed], float(rng.integers(3, 30))
    server = Server(600, None, ad("a", None, 0, 1, daily_budget=daily), wave_length=f"{hours}h")
    for hour in range(0, 48, hours):
        result = server.plan(0, now=MIDNIGHT + timedelta(hours=hour))
        server.serve(result, hour / 24, hours=min(hours, 48 - hour))
    by_day = server.shown.to_pandas().time.dt.day.value_counts()
    assert list(by_day) == pytest.approx([daily, daily], abs=1)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_spent_day_gets_no_more_and_an_unspent_one_catches_up(seed):
    rng = np.random.default_rng(seed)
    hour, daily = int(rng.integers(1, 24)), int(rng.integers(24, 99))
    market = (600, ad("a", None, -1, 6, daily_budget=float(daily)))
    settings = {"now": MIDNIGHT + timedelta(hours=hour), "wave_length": "1h"}
    today, yesterday = (events("a", range(daily), MIDNIGHT + timedelta(hours=h)) for h in (0.5, -1))
    assert wave(*market, shown=today, engaged=today, **settings).run["seeds"] == 0
    seeds = wave(*market, shown=yesterday, engaged=yesterday, **settings).run["seeds"]
    assert seeds == pytest.approx(daily * (hour + 1) / 24, abs=1, rel=0.02)
    untimed = yesterday.drop_columns("time")  # it cannot tell what today has spent
    seeds = wave(*market, shown=yesterday, engaged=untimed, **settings).run["seeds"]
    assert seeds == pytest.approx(daily / 24, abs=1)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_long_wave_has_the_daily_budgets_of_the_days_that_an_ad_runs(seed):
    rng = np.random.default_rng(seed)
    length, days, daily = (
        int(rng.integers(3, 9)),
        int(rng.integers(1, 12)),
        float(rng.integers(5, 30)),
    )
    result = wave(
        900,
        ad("a", None, 0, days - 1, daily_budget=daily),
        wave_length=f"{length}d",
        attention_window=None,
    )
    assert (result.run["seeds"], result.run["budget"]) == (
        pytest.approx(daily * min(length, days), rel=0.02),
        pytest.approx(daily * days),
    )


def test_what_is_on_its_way_counts_against_the_day():
    edges = pa.table(
        list(zip(*star(0, range(1, 41)), *star(50, range(51, 400), 0.0), strict=True)),
        ["src", "dst", "p"],
    )
    log, ads = (
        events("a", [0], MIDNIGHT - timedelta(minutes=1)),
        ads_of(ad("a", None, -1, 6, daily_budget=100.0)),
    )
    result = allocate(edges, ads, now=day(0), shown=log, engaged=log, **SURE, priors="delay=1h")
    assert result.run["seeds"] == pytest.approx(60, abs=2)


@pytest.mark.parametrize("seed", SEEDS)
def test_an_ad_that_can_spend_nothing_takes_no_share_of_the_seeds(seed):
    rng = np.random.default_rng(seed)
    live, last = ad("a", 300, 0, int(rng.integers(1, 4))), int(rng.integers(20, 400))
    idle = [ad("b", 100, 0, None, daily_budget=0.0), ad("b", 0, 0, last), ad("b", 5, -1, last)]
    settings = {
        "max_seeds": int(rng.integers(200, 600)),
        "shown": (log := events("b", range(5), noon(-1))),
        "engaged": log,
    }
    alone = column(wave(1000, live, **settings), "seeds")["a"]
    assert [column(wave(1000, live, other, **settings), "seeds")["a"] for other in idle] == [
        alone
    ] * 3
