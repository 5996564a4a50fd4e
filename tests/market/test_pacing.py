"""Each ad on its own terms, and the sharing of a shortage, where the answers can be counted."""

import numpy as np
import pyarrow as pa
import pytest

from socialads_spark import allocate, evaluate
from tests.support.campaigns import log, seeds_of, star
from tests.support.markets import ad, ads_of, column, day, events, loners, noon, play, wave


def assert_evenly_paced(seeds):
    """All days but the last are alike, and that one is left a smaller gap."""
    *early, last = seeds
    assert max(early) - min(early) <= 2
    assert 0 < last < min(early)


def test_each_ad_is_paced_within_its_own_dates():
    ads = ad("long", 170, 0, 4), ad("late", 50, 2, 3), ad("hurried", 80, 1, 4, pacing="ASAP")
    seeds = play(1000, *ads, days=range(6))
    assert_evenly_paced(seeds["long"][:5])
    assert_evenly_paced(seeds["late"][2:4])
    assert seeds["long"][5:] + seeds["late"][:2] + seeds["late"][4:] == [0] * 5
    assert seeds["hurried"] == [0, 80, 0, 0, 0, 0]
    assert [sum(counts) for counts in seeds.values()] == [170, 50, 80]


def test_a_missed_day_is_made_up():
    assert sum(play(1000, ad("a", 170, 0, 4), days=[0, 3, 4])["a"]) == 170


def test_a_daily_budget_caps_each_day_with_or_without_a_budget_or_an_end():
    ads = (
        ad("endless", None, 0, None, daily_budget=20.0),
        ad("until spent", 50, None, None, daily_budget=20.0),
        ad("capped", 500, 0, 3, daily_budget=30.0),
        ad("dated", None, 1, 2, daily_budget=10.0),
    )
    assert list(play(1000, *ads, days=range(4)).values()) == [
        [20, 20, 20, 20],
        [20, 20, 10, 0],
        [30, 30, 30, 30],
        [0, 10, 10, 0],
    ]
    first = wave(1000, *ads)
    forecast = {"endless": 600, "until spent": 50, "capped": 120, "dated": 20}
    assert column(first, "forecast_billing") == pytest.approx(forecast, rel=0.01)
    assert column(first, "behind_because")["capped"] == "daily budget"
    assert column(wave(1000, ads[0], wave_length="6h"), "seeds") == {"endless": 5}


def test_an_ad_that_is_not_running_has_a_status_and_a_forecast():
    logs = {name: events("over", range(7), noon(-3)) for name in ("shown", "engaged")}
    ads = ad("over", 10, -5, -1), ad("soon", 100, 1, 2), ad("unsellable", 900, 3, 3)
    result = wave(300, *ads, ad("paused", 0, 0, 5), **logs)
    assert result.run["seeds"] == 0
    assert list(column(result, "status").values()) == ["ended", "met", "not started", "not started"]
    assert list(column(result, "forecast_billing").values()) == pytest.approx([7, 0, 100, 300])
    assert list(column(result, "behind_because").values()) == [None, None, None, "audience"]
    assert result.run["forecast_billing"] == pytest.approx(407)


def test_todays_room_is_used_where_the_coming_days_are_sold():
    ads = ad("early", 180, 0, 3), *(ad(name, 100, 2, 3) for name in ("b", "c"))
    seeds = play(400, *ads, days=range(4), max_seeds_per_wave=100)
    assert sum(seeds["early"][:2]) >= 175
    assert [sum(counts) for counts in seeds.values()] == pytest.approx([180, 100, 100], abs=3)
    alone = play(400, ads[0], days=range(4), max_seeds_per_wave=100)
    assert_evenly_paced(alone["early"])
    assert sum(alone["early"]) == 180


@pytest.mark.parametrize("limit", ["attention", "seed limit"])
@pytest.mark.parametrize("seed", range(4))
def test_shortfalls_are_inverse_to_priority(seed, limit):
    rng = np.random.default_rng(seed)
    needs, priorities = rng.integers(250, 350, 3), rng.choice([1.0, 2.0, 3.0], 3)
    cpe, days = rng.uniform(1, 9, 3), 1 + seed % 2
    ads = [
        ad(f"ad{k}", needs[k] * cpe[k], 0, days - 1, cpe=cpe[k], priority=priorities[k])
        for k in range(3)
    ]
    users, settings = (600 // days, {}) if limit == "attention" else (900, {})
    settings |= {"max_seeds_per_wave": 600 // days} if limit == "seed limit" else {}
    settings["shortage"] = "share"
    fair = needs * (1 - (needs.sum() - 600) / np.sum(needs / priorities) / priorities)
    first = wave(users, *ads, **settings)
    assert list(column(first, "forecast_billing").values()) == pytest.approx(fair * cpe, rel=0.03)
    assert set(column(first, "behind_because").values()) == {limit}
    seeds = play(users, *ads, days=range(days), **settings)
    assert [sum(counts) for counts in seeds.values()] == pytest.approx(fair, rel=0.04)


def test_a_new_row_shows_what_it_would_cost_the_others():
    sold, offer = ad("sold", 200, 1, 1), ad("offer", 200, 1, 1)
    assert column(wave(300, sold), "forecast_billing") == {"sold": 200}
    beside = column(wave(300, sold, offer), "forecast_billing")
    assert beside == pytest.approx({"offer": 150, "sold": 150}, abs=2)


def test_an_ad_that_nobody_clicks_is_behind_for_its_clicks():
    logs = {"shown": events("a", range(400), noon(-1)), "engaged": events("a", range(20), noon(-1))}
    result = wave(1000, ad("a", 200, -1, 3, ctr=0.5), ctr_deviation=1, **logs)
    assert column(result, "status") == {"a": "behind"}
    assert column(result, "behind_because") == {"a": "clicks"}
    assert column(result, "forecast_billing")["a"] == pytest.approx(20 + 600 * 20 / 400, rel=0.2)
    assert any("change the post" in warning for warning in result.run["warnings"])


@pytest.mark.parametrize("algorithm", ["fit", "paper", "degree", "myopic", "random"])
@pytest.mark.parametrize("seed", range(2))
def test_no_planned_pair_breaks_a_limit(seed, algorithm):
    rng, users = np.random.default_rng(seed), 200
    members = {name: rng.choice(users, 60, replace=False) for name in ("x", "y")}
    audiences = [
        {"audience": name, "user_id": u} for name in members for u in members[name].tolist()
    ]
    rates, attention = rng.choice([0, 0.5, 1], users), rng.integers(0, 3, users)
    table = pa.table({"user_id": range(users), "visit_rate": rates, "attention": attention})
    names = ["x", "y", None, None]
    ads = [ad(f"ad{k}", 150, k % 3, 2 + k, audience=names[k]) for k in range(4)]
    shown, served = events("gone", range(0, users, 3), noon(-1)), np.full((5, users), -9)
    served[4, ::3] = -1
    for today in range(6):
        result = wave(
            users,
            *ads,
            on=today,
            user_table=table,
            audiences=audiences,
            shown=shown,
            engaged=shown,
            attention_window="3d",
            max_seeds_per_wave=50,
            algorithm=algorithm,
            precision=0.05,
        )
        load = np.sum(served >= today - 2, axis=0)
        for k, name in enumerate(names):
            planned = np.array(seeds_of(result, f"ad{k}"), int)
            assert not len(planned) or k % 3 <= today <= 2 + k
            assert name is None or set(planned) <= set(members[name])
            assert (served[k, planned] == -9).all() and (rates[planned] > 0).all()
            load[planned] += 1
            assert (load[planned] <= attention[planned]).all()
            visitors = planned[rng.random(len(planned)) < rates[planned]]
            served[k, visitors] = today
            shown = pa.concat_tables([shown, events(f"ad{k}", visitors.tolist(), noon(today))])
        assert result.run["seeds"] <= 50
    assert (served[:4] >= 0).any(axis=1).all()


def test_attention_comes_back_only_after_its_window():
    shown = pa.concat_tables(events("gone", range(10 * k, 10 * k + 10), noon(-k)) for k in (1, 2))
    for window, free in (("1d", 40), ("2d", 30), ("3d", 20), (None, 20)):
        assert wave(40, ad("a", 99), shown=shown, attention_window=window).run["seeds"] == free
    assert wave(40, ad("a", 99), shown=shown, max_seeds=25).run["seeds"] == 5


def test_a_seed_counts_by_its_chance_of_a_visit():
    table = pa.table({"user_id": range(1000), "visit_rate": [0.25] * 1000})
    result = wave(1000, ad("a", 100), user_table=table)
    assert result.run["seeds"] == pytest.approx(400, rel=0.04)
    assert column(result, "engagements")["a"] == pytest.approx(result.run["seeds"] / 4, rel=0.01)


def test_a_new_ad_is_tried_on_safe_seeds_and_a_known_one_takes_the_best():
    """Users 0-99 have ten followers who lead nowhere, and 100-119 lead to a near-critical crowd."""
    rng = np.random.default_rng(0)
    edges = [
        e for user in range(100) for e in star(user, range(200 + 10 * user, 210 + 10 * user), 0.1)
    ]
    edges += [e for user in range(100, 120) for e in star(user, range(2000, 2020), 0.1)]
    edges += [
        e for u in range(2000, 9000) for e in star(u, rng.integers(2000, 9000, 6).tolist(), 0.1)
    ]
    edges = pa.table(list(zip(*edges, strict=True)), ["src", "dst", "p"])
    settings = {"audiences": pa.table({"audience": ["x"] * 120, "user_id": range(120)})}
    settings |= {"appeal_deviation": 0.6, "ctr_deviation": 0, "attention_window": "1d"}
    ads = ads_of(ad("a", 200, 0, 3, audience="x"))
    first = seeds_of(allocate(edges, ads, now=day(0), **settings), "a")
    assert first and max(first) < 100
    followers = [200 + 10 * user for user in range(0, 40, 2)]  # half as many as were expected
    engaged = events("a", [*range(40), *followers], noon(-3))
    logs = {"shown": events("a", range(40), noon(-3)), "engaged": engaged}
    later = allocate(edges, ads, now=day(0), **logs, **settings)
    assert column(later, "chance_factor")["a"] == pytest.approx(0.55, abs=0.1)
    assert set(seeds_of(later, "a")[:3]) <= set(range(100, 120))


def test_evaluate_names_the_markets_limits_that_are_broken():
    ads = ads_of(ad("ad0", 9, audience="x"), ad("later", 9, 1, 1))
    pairs = pa.concat_tables([log([0, 1]), log([2], "later")])
    audiences = [{"audience": "x", "user_id": 0}]
    run = evaluate(
        loners(9 + 1), ads, pairs, audiences=audiences, now=day(0), max_seeds_per_wave=2
    ).run
    names = [limit.partition(":")[0] for limit in run["broken_limits"]]
    assert names == ["audience", "dates", "max_seeds_per_wave"]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("changes", "settings", "cause"),
    [
        ({"ctr": 0.0}, {}, "clicks"),
        ({"daily_budget": 1e-12}, {}, "daily budget"),
        ({}, {"attention": 0}, "attention"),
        ({}, {"max_seeds_per_wave": 0}, "seed limit"),
        ({}, {"user_table": {"user_id": list(range(20)), "visit_rate": [0.0] * 20}}, "audience"),
    ],
)
def test_an_ad_that_can_get_nothing_is_told_why(changes, settings, cause):
    result = wave(20, ad("a", 10, 0, 400) | changes, **settings)
    assert (result.run["seeds"], result.run["forecast_billing"]) == pytest.approx((0, 0), abs=1e-9)
    assert column(result, "behind_because") == {"a": cause}


def test_a_small_daily_share_of_a_long_flight_is_not_rounded_away():
    seeds = play(200, ad("a", 30, 0, 59), days=range(8))["a"]
    assert 2 <= sum(seeds) <= 8


def test_a_paused_ad_says_so_with_or_without_a_budget():
    rows = [
        ad(name, budget, first, 5, daily_budget=0.0)
        for name, budget, first in (("a", 99, 0), ("b", None, 0), ("c", 9, 2))
    ]
    result = wave(20, *rows)
    assert set(column(result, "status").values()) == {"paused"} and not result.run["warnings"]


def test_a_short_forecast_is_not_met_on_the_last_day():
    (row,) = wave(5000, ad("a", 40, ctr=0.05)).ad_results.to_pylist()
    assert row["forecast_billing"] < 0.97 * 40
    assert (row["status"], row["behind_because"]) == ("behind", "risk")
