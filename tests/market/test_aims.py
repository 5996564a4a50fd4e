"""`--shortage` and `--overshoot-cost`, against linear programmes and enumerations."""

import itertools
from math import comb

import numpy as np
import pyarrow as pa
import pytest

from socialads_spark import InputError, allocate
from tests.support.campaigns import seeds_of, star
from tests.support.markets import SURE, ad, column, loners, play, wave


def most_money(rows, days, supply):
    """Fill the best paid ad first, as far as Hall's condition allows: it is a polymatroid."""
    won = {}
    for row in sorted(rows, key=lambda row: -row["cpe"] * row["priority"]):
        room = row["budget"] / row["cpe"]
        for count in range(len(won) + 1):
            for others in itertools.combinations(won, count):
                used = set().union(*(days[name] for name in (*others, row["ad_id"])))
                room = min(room, supply * len(used) - sum(won[name] for name in others))
        won[row["ad_id"]] = room
    return won


@pytest.mark.parametrize("seed", range(8))
def test_earning_comes_near_the_most_that_the_waves_allow(seed):
    rng, rows, days = np.random.default_rng(seed), [], {}
    for k in range(5):
        first, cpe = int(rng.integers(0, 3)), float(rng.uniform(1, 5))
        days[f"a{k}"] = set(range(first, last := first + int(rng.integers(1, 3))))
        budget, priority = cpe * int(rng.integers(80, 200)), float(rng.choice([1, 1, 3]))
        rows.append(ad(f"a{k}", budget, first, last - 1, cpe=cpe, priority=priority))
    best = most_money(rows, days, 100)
    seeds = play(2000, *rows, days=range(4), max_seeds_per_wave=100, shortage="earn")

    def money(won):
        return sum(r["priority"] * min(r["cpe"] * won(r["ad_id"]), r["budget"]) for r in rows)

    assert 0.97 * money(best.get) <= money(lambda name: sum(seeds[name])) <= money(best.get) + 1e-6


def test_an_ad_that_can_wait_leaves_today_to_one_that_cannot():
    rows = ad("patient", 500, 0, 3, cpe=5.0), ad("last day", 100, 0, 0)
    seeds = play(100, *rows, days=range(4), shortage="earn")
    assert [sum(counts) for counts in seeds.values()] == pytest.approx([100, 100], abs=3)


def test_an_ad_that_is_given_up_says_so_and_what_that_costs_it():
    rows = ad("dear", 300, cpe=3.0), ad("cheap", 100)
    earning, sharing = (wave(100, *rows, shortage=name) for name in ("earn", "share"))
    assert column(earning, "seeds") == pytest.approx({"cheap": 0, "dear": 100}, abs=1)
    assert column(earning, "behind_because") == {"cheap": "given up", "dear": None}
    assert column(earning, "forecast_if_shared") == pytest.approx(
        column(sharing, "forecast_billing"), rel=0.03
    )
    assert set(column(sharing, "forecast_if_shared").values()) == {None}
    page = earning._repr_html_()
    assert "Cost of not sharing" in page and "1 ad given up" in page


def test_earning_keeps_to_audiences_and_daily_budgets():
    audiences = pa.table({"audience": ["x"] * 30, "user_id": range(30)})
    rows = (
        ad("a", 900, cpe=9.0, audience="x"),
        ad("b", 500, cpe=5.0, daily_budget=100.0),
        ad("c", 99),
    )
    result = wave(100, *rows, audiences=audiences, shortage="earn")
    assert column(result, "seeds") == {"a": 30, "b": 20, "c": 50}


def test_with_enough_for_all_earning_paces_as_sharing_does():
    rows = ad("a", 170, 0, 4), ad("b", 150, 2, 3, cpe=3.0)
    assert play(1000, *rows, days=range(5), shortage="earn") == play(
        1000, *rows, days=range(5), shortage="share"
    )


def test_an_early_wave_of_a_closed_campaign_goes_by_money():
    ads = [{"ad_id": name, "budget": 900.0 * cpe, "cpe": cpe} for name, cpe in (("a", 1), ("b", 2))]
    settings = {"waves_left": 2, "max_seeds": 200, **SURE}
    assert column(allocate(loners(1000), ads, shortage="earn", **settings), "seeds") == {
        "a": 0,
        "b": 100,
    }
    assert column(allocate(loners(1000), ads, shortage="share", **settings), "seeds") == {
        "a": 50,
        "b": 50,
    }


@pytest.mark.parametrize("is_market", [False, True])
@pytest.mark.parametrize("cost", [0, 0.25, 1, 4])
def test_the_last_wave_leans_as_far_as_the_cost_of_overshoot_says(cost, is_market):
    def loss(seeds):
        chances = np.array([comb(seeds, k) * 0.5**seeds for k in range(seeds + 1)])
        beyond = np.arange(seeds + 1) - 200
        return np.sum(chances * np.maximum(-beyond, cost * beyond))

    settings = {"overshoot_cost": cost, "objective": "risk", **SURE}
    row = {"ad_id": "a", "budget": 200, "cpe": 1, "ctr": 0.5}
    if is_market:
        result = wave(2000, ad("a", 200, ctr=0.5), **settings)
    else:
        result = allocate(loners(2000), [row], **settings)
    seeds = result.run["seeds"]
    assert loss(seeds) <= 1.1 * min(map(loss, range(350, 480))) + 0.3
    assert seeds < 470  # more would add nothing to the billing
    assert column(result, "status")["a"] != "overshot"


@pytest.mark.parametrize("cost", [0, 0.3, 1, 3])
@pytest.mark.parametrize("seed", range(4))
def test_the_average_campaign_has_the_least_weighted_miss(seed, cost):
    rng = np.random.default_rng(seed)
    sizes, budget = rng.integers(4, 12, 5), float(rng.integers(9, 20))
    edges = [
        e
        for hub, n in enumerate(sizes)
        for e in star(hub, range(20 * hub + 20, 20 * hub + 19 + n), 1.0)
    ]
    result = allocate(
        pa.table(list(zip(*edges, strict=True)), ["src", "dst", "p"]),
        [{"ad_id": "a", "budget": budget, "cpe": 1, "audience": "hubs"}],
        audiences={"audience": ["hubs"] * 5, "user_id": list(range(5))},
        overshoot_cost=cost,
    )

    def miss(hubs):
        return max(budget - sizes[list(hubs)].sum(), cost * (sizes[list(hubs)].sum() - budget))

    chosen = seeds_of(result, "a")
    every = (hubs for n in range(6) for hubs in itertools.combinations(range(5), n))
    assert miss(chosen) == pytest.approx(min(map(miss, every)))
    assert sizes[chosen].sum() - sizes[chosen].min() < budget


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"shortage": "most"}, "--shortage 'most'.*'share' or 'earn'"),
        ({"overshoot_cost": -1}, "--overshoot-cost -1"),
        ({"overshoot_cost": "nan"}, "--overshoot-cost 'nan'"),
        ({"overshoot_cost": 101}, "--overshoot-cost 101.*100"),
        ({"shortage": "earn", "algorithm": "degree"}, "fixed rule"),
    ],
)
def test_a_value_out_of_range_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        wave(10, ad("a", 5), **settings)
