"""The simulated world and its ad server, against enumeration, cynetdiff and counting."""

from datetime import timedelta

import numpy as np
import pyarrow as pa
import pytest

from socialads_spark import simulate
from socialads_spark.play import truth
from tests.support.campaigns import World, star
from tests.support.exact import assert_frequencies, random_edges, size_chances
from tests.support.graphs import cynetdiff_spread, social_edges
from tests.support.markets import SURE, ad, ads_of, day, events, loners, noon


def edges_table(edges):
    return pa.table(list(zip(*edges, strict=True)), ["src", "dst", "p"])


def shown_to(seeds, edges, *rows, days=None, **settings):
    """Play a pacer that plans the same users on the first day. Returns its row and its days."""
    days = [] if days is None else days

    def pacer(tables):
        days.append(tables)
        return [("a", user) for user in seeds] if tables["now"].date() == day(0) else []

    settings = {"now": day(0), "plays": 1, "attribution_window": "none", **SURE, **settings}
    return simulate(edges, ads_of(*rows), against={"fixed": pacer}, **settings)["planners"][1]


def delivered(row):
    return row["billed"] + row["given_away"]


@pytest.mark.parametrize("seed", range(3))
def test_cascades_have_the_sizes_that_enumeration_gives(seed):
    edges, sizes = random_edges(np.random.default_rng(seed), 6, 11), []
    for play in range(1500):
        world = World(6, edges, play, ctr=0.6)
        world.show([0])
        world.show([3])
        sizes.append(len(world.engaged))
    exact = size_chances(6, edges, [0, 3], [0.6, 0.6])
    assert_frequencies(np.bincount(sizes, minlength=7), exact, len(sizes))


@pytest.mark.parametrize("chances", [1.0, 1.6])
def test_a_whole_play_spreads_as_cynetdiff_does(chances):
    edges = social_edges(0, 500, 2500, strength=0.5)
    users = sorted({src for src, _, _ in edges})[20:120]
    world = {"chances": chances}
    row = shown_to(users, edges_table(edges), ad("a", 0, ctr=0.5), plays=150, world=world)
    true = [(src, dst, 1 - (1 - p) ** chances) for src, dst, p in edges]
    mean, stderr = cynetdiff_spread(500, true, users, [0.5] * len(users), 6000)
    assert delivered(row) == pytest.approx(mean, abs=4 * stderr * (6000 / 150) ** 0.5)


def test_posts_differ_by_the_doubts_that_the_planner_has_unless_the_world_has_its_own():
    rows = [ad(name, 1, ctr=0.1) for name in "a"]
    settings = {"ctr_deviation": 0.8, "plays": 200}
    doubted = shown_to(range(1000), loners(1000), *rows, **settings)
    assert delivered(doubted) == pytest.approx(100 * np.exp(0.8**2 / 2), rel=0.15)
    sure = shown_to(range(1000), loners(1000), *rows, **settings, world={"ctr_deviation": 0})
    assert delivered(sure) == pytest.approx(100, rel=0.03)


def test_only_those_who_visit_in_time_and_win_the_auction_are_served():
    users = pa.table({"user_id": range(8000), "visit_rate": [0.5] * 8000})
    market = (range(8000), loners(8000), ad("a", 1) | {"end": noon(0)})
    assert shown_to(*market)["impressions"] == pytest.approx(4000, rel=0.05)
    row = shown_to(*market, users=users, world={"serve_rate": 0.6})
    assert row["impressions"] == delivered(row) == pytest.approx(8000 * 0.5 * 0.5 * 0.6, rel=0.1)


def test_a_post_fades_by_its_half_life():
    row = shown_to(range(8000), loners(8000), ad("a", 1), world={"half_life": "1d"})
    assert delivered(row) == pytest.approx(8000 * 0.5 / np.log(2), rel=0.03)


def test_users_find_a_post_by_themselves_over_its_days():
    days = []
    row = shown_to([], loners(50_000), ad("a", 2000, 0, 3), world={"organic": 0.5}, days=days)
    assert (row["impressions"], delivered(row)) == (0, pytest.approx(1000, rel=0.1))
    assert len(days[2]["engaged"]) == pytest.approx(500, rel=0.15)


def test_late_rows_reach_the_logs_later_with_their_own_times():
    days = []
    shown_to(range(8000), loners(8000), ad("a", 1, 0, 2), world={"log_lag": "1d"}, days=days)
    late = [0.5 / np.log(2) * 0.5**k for k in range(2)]
    assert [len(each["shown"]) / 8000 for each in days] == pytest.approx(
        [0, 1 - late[0], 1 - late[1]], abs=0.02
    )
    assert {time.date() for time in days[2]["shown"]["time"].to_pylist()} == {day(0)}


def test_a_follower_engages_after_its_friend_and_the_logs_hold_only_the_past():
    days, chain = [], [(user, user + 1, 1.0) for user in range(40)]
    row = shown_to([0], edges_table(chain), ad("a", 1, 0, 5), days=days)
    assert delivered(row) == 41
    for tables in days[1:]:
        log = tables["engaged"].sort_by("user_id").to_pydict()
        assert log["user_id"] == list(range(len(log["user_id"])))
        assert log["time"] == sorted(log["time"]) and log["time"][-1] < tables["now"]


def test_cascades_in_the_logs_go_on_only_where_they_are_recent():
    edges, ads = (
        edges_table(star(0, range(1, 401), 0.01) + star(500, range(501, 900), 0.01)),
        ad("a", 1, -900),
    )

    def more(age):
        log = events("a", [0], noon(0) - timedelta(hours=12) - age)
        return delivered(shown_to([], edges, ads, shown=log, engaged=log, plays=60)) - 1

    assert more(timedelta(seconds=1)) == pytest.approx(4, abs=1)
    assert more(timedelta(days=800)) < 0.1


def every_day(users, edges, *rows, **settings):
    """Play a pacer that plans all of these users whom it may, for every ad. Returns its row."""

    def pacer(tables):
        shown, engaged = (tables[name].to_pandas() for name in ("shown", "engaged"))
        views = shown.groupby(["ad_id", "user_id"]).size()
        done = {*views[views >= cap].index, *zip(engaged.ad_id, engaged.user_id, strict=True)}
        return [
            pair for row in rows for user in users if (pair := (row["ad_id"], user)) not in done
        ]

    cap = rows[0].get("frequency_cap", 1)
    settings = {"now": day(0), "plays": 1, "attention": 2, "attention_window": "1d"} | settings
    return simulate(edges, ads_of(*rows), against={"all": pacer}, **SURE, **settings)["planners"][1]


def test_each_repeat_is_clicked_less_and_the_server_keeps_the_cap_under_late_logs():
    market = (range(4000), loners(4000), ad("a", 0, 0, 4, ctr=0.4, frequency_cap=3))
    row = every_day(*market, priors={"fatigue": 0.5})
    assert delivered(row) == pytest.approx(4000 * (1 - 0.6 * 0.8 * 0.9), rel=0.04)
    assert row["impressions"] == pytest.approx(4000 * (1 + 0.6 + 0.6 * 0.8), rel=0.02)
    assert 11_950 < every_day(*market, world={"log_lag": "900d"})["impressions"] <= 3 * 4000


@pytest.mark.parametrize(
    ("rows", "billed", "stops"),
    [
        ([ad("a", 1000, 0, 1)], 1000, 1),
        ([ad("a", None, 0, 2, daily_budget=500.0)], 1500, 3),
        ([ad(name, None, 0, 1, budget_group="g", group_budget=1500.0) for name in "ab"], 1500, 2),
        ([ad("a", 10, 0, 1, cpe=None, cpm=10.0)], 10, 1),
    ],
    ids=["budget", "daily", "group", "cpm"],
)
def test_the_server_stops_an_ad_within_an_hour_of_its_budget(rows, billed, stops):
    market, an_hour = (range(4800), loners(4800), *rows), 1.2 * 4800 / 24
    stopped, price = every_day(*market, server_stops=True), 0.01 if "cpm" in rows[0] else 1
    assert stopped["billed"] == pytest.approx(billed)
    assert 0 <= stopped["impressions"] - billed / price < stops * an_hour
    assert every_day(*market)["impressions"] == 4800 * len(rows)


def test_users_true_rates_are_drawn_with_their_doubts():
    rng, means = np.random.default_rng(0), np.repeat([0.3, 0.3], 20_000)
    stderrs = np.repeat([0.2, 0.0], 20_000)
    for draw in (truth._drawn_rates, truth._drawn_factors):
        doubted, given = np.split(draw(means, stderrs, rng), 2)
        assert (doubted.mean(), doubted.std()) == pytest.approx((0.3, 0.2), rel=0.03)
        assert (given == 0.3).all()
