"""Plans against an LP solver, and the programme's terms in cases that can be counted."""

import itertools
from datetime import timedelta

import numpy as np
import pyarrow as pa
import pytest
from scipy.optimize import linprog

from socialads_spark import allocate, simulate
from socialads_spark.planning.market import users as market_users
from tests.support.markets import SURE, Server, ad, ads_of, column, day, events, loners, noon, wave

KINDS, EACH, DAYS = 4, 150, 3  # of users, who differ in their audience and their click factor
FACTORS = [1, 0.5, 1, 0.25]
MEMBERS = {"first": (0, 1), "odd": (1, 3), None: range(KINDS)}


def random_market(seed):
    rng, rows = np.random.default_rng(seed), []
    for k in range(6):
        first, price = int(rng.integers(DAYS)), float(rng.uniform(1, 4))
        row = ad(f"a{k}", price * int(rng.integers(60, 400)), first, int(rng.integers(first, DAYS)))
        row |= {"cpe": price, "ctr": 1.0, "audience": [*MEMBERS][rng.integers(3)]}
        row |= {"cpe": None, "cpm": 500 * price} if k == 0 else {}
        row |= {"exclusion_group": "cars"} if k in (1, 2) else {}
        row |= {"daily_budget": row["budget"] / 2} if k == 3 else {}
        row |= {"budget_group": "spring", "group_budget": 600.0} if k > 3 else {}
        rows.append(row)
    return rows, {"attention": 1 + seed % 2, "max_seeds_per_wave": [10_000, 350][seed // 2 % 2]}


def money_of(row, kind):
    return row["cpm"] / 1000 if row.get("cpm") else row["cpe"] * FACTORS[kind]


def most_money(rows, attention, max_seeds_per_wave):
    """Solve for the number of users of each kind who are shown each ad on each day."""
    cells = [
        (row, kind, today)
        for row, kind, today in itertools.product(rows, range(KINDS), range(DAYS))
        if kind in MEMBERS[row["audience"]] and row["start"] <= day(today) <= row["end"]
    ]
    money, limits = np.array([money_of(row, kind) for row, kind, _ in cells]), {}
    for place, (row, kind, today) in enumerate(cells):
        name = row["ad_id"]
        for key, most, use in (
            (("attention", kind, today), attention * EACH, 1),
            (("cap", name, kind), EACH, 1),
            (("rivals", row.get("exclusion_group") or name, kind, today), EACH, 1),
            (("pairs", today), max_seeds_per_wave, 1),
            (("budget", name), row["budget"], money[place]),
            (("day", name, today), row.get("daily_budget", 1e9), money[place]),
            (("group", row.get("budget_group")), row.get("group_budget", 1e9), money[place]),
        ):
            limits.setdefault((key, most), np.zeros(len(cells)))[place] = use
    return -linprog(-money, list(limits.values()), [most for _, most in limits]).fun


@pytest.mark.parametrize("seed", range(8))
def test_a_played_market_bills_what_a_linear_programme_can(seed):
    rows, limits = random_market(seed)
    users = pa.table({"user_id": range(KINDS * EACH), "ctr_factor": np.repeat(FACTORS, EACH)})
    audiences = [
        {"audience": name, "user_id": user}
        for name in ("first", "odd")
        for user in range(KINDS * EACH)
        if user // EACH in MEMBERS[name]
    ]
    settings = {"now": day(0), "attention_window": "1d", "audiences": audiences, **limits, **SURE}
    tables, best = (loners(KINDS * EACH), ads_of(*rows), users), most_money(rows, **limits)
    assert allocate(*tables, **settings).run["forecast_billing"] == pytest.approx(best, rel=0.04)
    played = simulate(*tables, plays=2, against="none", **settings)["planners"][0]
    assert played["billed"] == pytest.approx(best, rel=0.05)


def test_blocks_of_users_reach_the_aims_together_and_keep_every_limit(monkeypatch):
    monkeypatch.setattr(market_users, "BLOCK_USERS", 700)
    audiences = pa.table({"audience": ["few"] * 50, "user_id": range(50)})
    rows = [ad(name, 1500, exclusion_group="cars") for name in "ab"]
    rows += [ad("few", 40, audience="few"), ad("all", 3000)]
    shown = events("all", range(0, 5000, 5), noon(-1))
    rows[-1] |= {"start": day(-1)}
    result = wave(5000, *rows, attention=2, audiences=audiences, shown=shown, engaged=shown)
    assert column(result, "seeds") == pytest.approx(
        {"a": 1500, "b": 1500, "few": 40, "all": 2000}, rel=0.01
    )
    pairs = result.allocations.to_pandas()
    assert (
        pairs.user_id.value_counts().max() == 2 and not pairs.duplicated(["ad_id", "user_id"]).any()
    )
    assert pairs[pairs.ad_id.isin(["a", "b"])].user_id.is_unique
    assert (pairs[pairs.ad_id == "all"].user_id % 5 > 0).all()


def test_a_place_that_a_long_window_holds_is_kept_for_the_ad_that_pays_more():
    result = wave(100, ad("cheap", 100), ad("dear", 500, 2, 2, cpe=5.0), attention_window="7d")
    assert column(result, "forecast_billing") == pytest.approx({"cheap": 0, "dear": 500}, abs=5)
    assert result.run["seeds"] <= 1


def test_no_pair_earns_less_than_the_floor_whatever_its_priority():
    users = pa.table({"user_id": range(1000), "ctr_factor": [0.2, 1.0] * 500})
    row = ad("a", 500, ctr=0.1, priority=9.0)
    result = wave(1000, row | {"budget": 60}, user_table=users, floor_cpm=50)
    assert (
        result.run["seeds"] == 500
        and min(result.allocations["value_if_served"].to_pylist()) >= 0.05
    )
    assert column(result, "behind_because") == {"a": "floor"}
    assert wave(1000, row, user_table=users).run["seeds"] == 1000


def test_a_bid_is_near_nothing_where_an_ad_fills_and_its_whole_price_where_it_cannot():
    rows = ad("easy", 20, cpe=2.0), ad("hard", 9000, cpe=3.0), ad("later", 5, 1, 1)
    bids = column(wave(1000, *rows, attention=2), "bid")
    assert (bids["hard"], bids["later"]) == (pytest.approx(3), None) and 0 < bids["easy"] < 0.2


def test_a_server_that_stops_ads_gets_spare_pairs_and_bills_more():
    tables = loners(20_000), ads_of(*(ad(f"a{k}", 30, ctr=0.05) for k in range(8)))
    settings = {"now": day(0), "plays": 4, "against": "none", **SURE}
    plain, stopped = (
        simulate(*tables, server_stops=stops, **settings)["planners"][0] for stops in (False, True)
    )
    assert stopped["billed"] > 0.98 * 240 > plain["billed"]
    assert stopped["given_away"] < plain["given_away"]


def test_a_penalty_buys_attention_only_where_a_pair_earns_more():
    rows = ad("dear", 900, cpe=9.0), ad("also", 500, cpe=5.0), ad("cheap", 100)
    result = wave(100, *rows, problem="unconstrained", user_penalty=1, total_penalty=0)
    assert column(result, "seeds") == {"dear": 100, "also": 100, "cheap": 0}
    assert result.run["attention_cost"] == pytest.approx(100 * (np.e - 1))


def test_a_graph_on_which_a_post_may_go_viral_is_still_served():
    rng, src = np.random.default_rng(0), np.repeat(np.arange(3000), 6)
    edges = pa.table({"src": src, "dst": rng.integers(3000, size=len(src)), "p": [0.13] * len(src)})
    ads = ads_of(*(ad(name, 80, 0, 3, ctr=0.05) for name in "ab"))
    settings = {"now": day(0), "attention_window": "1d", "appeal_deviation": 0.5}
    played = simulate(edges, ads, plays=3, against="none", **settings)["planners"][0]
    assert played["billed"] > 0.8 * 160


@pytest.mark.parametrize("window", ["3d", None])
def test_pairs_that_a_late_log_may_hide_count_against_attention(window, tmp_path):
    server = Server(1000, tmp_path, ad("a", 700), ad("b", 700, 1, 1), attention_window=window)
    served = server.serve(server.plan(0), 0)
    logged = served.filter(served["time"].to_numpy() < np.datetime64(f"{day(0)}T15:00"))
    second = server.plan(1, shown=logged, engaged=logged).allocations["user_id"].to_pylist()
    assert len(second) == 300 and not {*second} & {*served["user_id"].to_pylist()}


def test_unserved_pairs_are_free_again_once_the_log_has_caught_up(tmp_path):
    server = Server(1000, tmp_path, ad("a", 700), ad("b", 2000, 1, 1), attention_window="3d")
    served = server.serve(server.plan(0), 0, share=0.5)
    assert server.plan(1).run["seeds"] == 1000 - len(served)


def test_a_late_run_counts_what_the_morning_won():
    morning = events("a", range(200), noon(0) - timedelta(hours=3))
    assert wave(1000, ad("a", 300, -1, 0), shown=morning, engaged=morning).run["seeds"] == 100


def test_an_ad_that_is_hardly_served_is_behind_at_once(tmp_path):
    server = Server(50_000, tmp_path, ad("a", 1000, 0, 5), ad("b", 1000, 0, 5))
    server.serve(server.plan(0), 0, {"a": 0.01, "b": 1})
    result = server.plan(1)
    assert column(result, "status") == {"a": "behind", "b": "on pace"}
    assert column(result, "behind_because")["a"] == "serving"


def test_an_ad_under_its_budget_with_no_seeds_is_not_overshot():
    edges = pa.table({"src": [0] * 200, "dst": range(1, 201), "p": [0.9] * 200})
    log = events("a", [0], noon(-0.5) - timedelta(minutes=1))
    result = allocate(edges, ads_of(ad("a", 50, -1, 2)), now=day(0), shown=log, engaged=log, **SURE)
    assert (result.run["seeds"], column(result, "status")) == (0, {"a": "met"})
