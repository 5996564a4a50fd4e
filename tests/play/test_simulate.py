"""`simulate` as a user runs it."""

import ast
import tracemalloc

import numpy as np
import pyarrow as pa
import pytest

from socialads_spark import InputError, allocate, evaluate, pipeline, simulate
from socialads_spark.measuring.ranges import range_of_mean
from socialads_spark.network import network
from socialads_spark.play import experiment, pacers
from socialads_spark.progress import Quiet
from socialads_spark.settings import resolve
from tests.support.campaigns import campaign, log
from tests.support.command import socialads
from tests.support.doc_examples import ROOT
from tests.support.graphs import social_edges
from tests.support.markets import SURE, ad, ads_of, day, events, loners, noon
from tests.support.stars import saved

USERS = 1200
EDGES = campaign(social_edges(0, USERS, 5000, strength=0.5), [1.0])[0]
FIGURES = ("billed", "given_away", "shortfall", "impressions", "runaways")


def market(**changes):
    rng = np.random.default_rng(0)
    ads = ads_of(
        ad("long", 90, -2, 3, ctr=0.2),
        ad("short", 60, 0, 1, ctr=0.1, cpe=2.0, audience="x"),
        ad("late", None, 2, 3, ctr=0.3, daily_budget=15.0),
        ad("over", 30, -9, -3),
    )
    return {
        "edges": EDGES,
        "ads": ads,
        "users": pa.table({"user_id": range(USERS), "visit_rate": rng.uniform(0, 1, USERS)}),
        "audiences": pa.table({"audience": ["x"] * 500, "user_id": range(100, 600)}),
        "now": day(0),
        "attention_window": "2d",
        "appeal_deviation": 0.4,
    } | changes


def logs_so_far():
    rows = [events("long", range(700, 800), noon(-1)), events("over", range(40), noon(-5))]
    future = events("long", range(300), noon(1))  # which a play must not see
    clicks = events("long", [*range(700, 720), 9999], noon(-1))
    return {
        "shown": pa.concat_tables([*rows, future]),
        "engaged": pa.concat_tables([clicks, rows[1], future]),
    }


def figures(row):
    return [row[name] for name in FIGURES]


def with_topics():
    chances = EDGES["p"].to_numpy()[:, None] * np.random.default_rng(1).random((len(EDGES), 2))
    mixes = pa.array([[0.5, 0.5], [1.0, 0.0], [0.5, 0.5], [0.0, 1.0]])
    edges = EDGES.set_column(2, "p", pa.array(chances.tolist()))
    return {"edges": edges, "ads": market()["ads"].append_column("topics", mixes)}


@pytest.mark.parametrize(
    "changes",
    [
        dict,
        logs_so_far,
        with_topics,
        lambda: {"algorithm": "degree", "precision": 0.05, "max_seeds": 600, "seed": 3},
    ],
    ids=["from nothing", "from logs", "topics whose layout changes", "RR sets"],
)
def test_each_simulated_day_is_what_allocate_plans_on_the_same_logs(changes, tmp_path, monkeypatch):
    settings, days, plan = market(**changes()), [], pacers.Ours.plan

    def noting(pacer, session, today, logs):
        planned = plan(pacer, session, today, logs)
        ids = [today.campaign.index.ids.take(users).to_pylist() for users in planned.seeds]
        users = [user for own in ids for user in own]
        days.append((today.clock.moment, logs, users))
        return planned

    monkeypatch.setattr(pacers.Ours, "plan", noting)
    world = {"log_lag": "3h", "serve_rate": 0.7, "organic": 0.2, "half_life": "2d"}
    simulate(**settings, plays=1, against="none", world=world)
    assert len(days) == 4 and sum(bool(users) for *_, users in days) >= 3
    for now, logs, users in days:
        result = allocate(**settings | logs | {"now": now}, out=tmp_path)
        assert result.allocations["user_id"].to_pylist() == users


def test_graphs_are_built_once_unless_the_running_topics_change(monkeypatch):
    built, build = [], network.build_all
    monkeypatch.setattr(network, "build_all", lambda *terms: built.append(1) or build(*terms))
    simulate(**market(), plays=2)
    assert len(built) == 1
    simulate(**market(**with_topics()), plays=2)
    assert len(built) == 3


def test_a_pacer_that_calls_allocate_on_its_tables_meets_the_same_luck_as_ours(tmp_path):
    lakes = []

    def mine(tables):
        if tables["now"].date() == day(0):
            lakes.append(tmp_path / str(len(lakes)))
        return allocate(
            EDGES, **tables, attention_window="2d", appeal_deviation=0.4, out=lakes[-1]
        ).allocations

    ours, copy = simulate(**market(), plays=2, against={"mine": mine})["planners"]
    assert figures(ours) == figures(copy) and ours["impressions"]
    assert (copy["billed_over_first"], copy["billed_over_first_range"]) == (0, [0, 0])


def test_a_pacer_of_ones_own_is_given_the_typical_click_rate():
    days = []
    ads = ads_of(ad("a", 10, ctr=0.1), ad("b", 10))
    simulate(loners(100), ads, now=day(0), plays=1, against={"it": lambda d: days.append(d) or []})
    assert days[0]["ads"]["ctr"].to_pylist() == [0.1, 0.1]


def test_no_planner_can_reach_the_truth():
    root = ROOT / "socialads_spark"
    files = [*root.glob("planning/**/*.py"), root / "session.py"]
    files += [root / "play" / name for name in ("pacers.py", "rivals.py", "assigning.py")]
    imported = {
        node.module
        for file in files
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom)
    }
    of_play = {name.rpartition(".")[2] for name in imported if "socialads_spark.play" in name}
    assert of_play == {"pacers", "assigning"}
    first_days = []

    def noting(tables):
        first_days.append(tables) if tables["now"].date() == day(0) else None
        return []

    for world in ({}, {"chances": 3, "organic": 1, "serve_rate": 0.1}):
        simulate(**market(), until=day(1), plays=1, against={"mine": noting}, world=world)
    assert first_days[0] == first_days[1]


def test_the_figures_do_not_depend_on_where_the_plays_run(monkeypatch):
    side_by_side = simulate(**market(**logs_so_far()), plays=3)
    monkeypatch.setattr(experiment, "BLOCK_EDGES", 0)
    assert simulate(**market(**logs_so_far()), plays=3, cores=1) == side_by_side
    assert simulate(**market(**logs_so_far()), plays=3, seed=1) != side_by_side


def test_the_money_adds_up_and_starts_from_the_logs():
    played = simulate(**market(**logs_so_far()), plays=2, max_seeds_per_wave=0)
    assert played["budget"] == 90 + 60 + 30 + 30
    for row in played["planners"]:
        billed = {own["ad_id"]: own["billed"] for own in row["ads"]}
        assert (billed["over"], billed["short"], row["impressions"]) == (30, 0, 0)
        assert 21 <= billed["long"] < 40 and row["given_away"] == 10
        assert row["billed"] + row["shortfall"] == pytest.approx(played["budget"])


def test_logs_with_other_types_of_ids_and_no_times_are_joined():
    rows = pa.table({"ad_id": ["a"] * 3, "user_id": ["1", "2", "stranger"]})
    played = simulate(
        loners(100), ads_of(ad("a", 20, -1, 1)), now=day(0), shown=rows, engaged=rows, **SURE
    )
    ours = played["planners"][0]
    assert (ours["billed"], ours["impressions"]) == (20, 17)


def test_vary_plays_a_grid_and_leaves_the_rivals_as_they_were():
    vary = {"attention": [1, 3], "max_seeds_per_wave": "150,none"}
    ads = ads_of(*(ad(name, 100) for name in "abc"))
    played = simulate(loners(100), ads, now=day(0), vary=vary, against="blind", plays=2, **SURE)
    assert [
        (row["planner"], *row["varied"].values(), row["billed"]) for row in played["planners"]
    ] == [
        ("socialads", 1, 150, 100),
        ("socialads", 1, None, 100),
        ("socialads", 3, 150, 150),
        ("socialads", 3, None, 300),
        ("blind", 100),
    ]
    assert played["planners"][3]["billed_over_first_range"] == [200, 200]


def test_an_ad_with_no_end_has_its_daily_budget_until_the_given_time():
    ads = ads_of(ad("a", None, 0, None, daily_budget=10.0))
    played = simulate(loners(200), ads, now=day(0), until=day(3), plays=1, **SURE)
    assert played["budget"] == played["planners"][0]["billed"] == 30
    assert played["planners"][1]["billed_over_first_range"] is None


@pytest.mark.parametrize("seed", range(4))
def test_the_simple_pacers_keep_every_limit(seed):
    rng, users = np.random.default_rng(seed), 300
    attention = rng.integers(0, 3, users)
    tables = {
        "edges": campaign(social_edges(seed, users, 900, strength=0.3), [1.0])[0],
        "ads": ads_of(
            *(ad(f"ad{k}", 200, k, 2 + k, audience=["x", None][k % 2]) for k in range(4))
        ),
        "users": pa.table({"user_id": range(users), "attention": attention}),
        "audiences": pa.table({"audience": ["x"] * 100, "user_id": range(100)}),
    }
    limits = {"attention_window": "2d", "max_seeds_per_wave": 120, "max_seeds": 500}
    places, settings = resolve(tables | limits | {"now": day(0), "plays": 1})
    with pipeline.experiment_of(places, settings, Quiet()) as running:
        for play in running.plays():
            shown = play.logs(running.day.campaign, 9)["shown"].to_pandas()
            shown["day"] = (shown.time - noon(-0.5)).dt.days
            assert 300 < len(shown) <= 500 and shown.day.value_counts().max() <= 120
            assert not shown.duplicated(["ad_id", "user_id"]).any()
            assert (shown.day - shown.ad_id.str[2].astype(int)).between(0, 2).all()
            assert shown[shown.ad_id.isin(["ad0", "ad2"])].user_id.max() < 100
            for first in range(6):
                within = shown[shown.day.between(first, first + 1)].user_id
                assert (np.bincount(within, minlength=users) <= attention).all()


@pytest.mark.parametrize("world", [{}, {"serve_rate": 0.5}])
def test_the_simple_pacers_land_their_budgets_where_supply_is_plenty(world):
    ads = ads_of(ad("a", 600, 0, 5, ctr=0.2), ad("b", 400, 1, 5, ctr=0.1))
    for row in simulate(loners(20_000), ads, now=day(0), world=world, plays=2)["planners"][1:]:
        assert row["billed"] > 960 and row["given_away"] < 40


def test_followers_reaches_further_than_blind_where_seeds_are_few():
    ads = ads_of(ad("a", 900, 0, 1))
    edges = EDGES.set_column(0, "src", pa.array(USERS - 1 - EDGES["src"].to_numpy()))
    _, blind, followers, _ = simulate(edges, ads, now=day(0), max_seeds_per_wave=5)["planners"]
    assert followers["billed"] > 3 * blind["billed"]


def test_ranked_takes_the_keen_users_and_gives_a_shortage_to_the_dearer_ad():
    users = pa.table({"user_id": range(4000), "ctr_factor": [0.2, 0.2, 0.2, 3.4] * 1000})
    market = {"users": users, "now": day(0), "against": "blind,ranked", "plays": 2, **SURE}
    _, blind, ranked = simulate(loners(4000), ads_of(ad("a", 150, 0, 4, ctr=0.1)), **market)[
        "planners"
    ]
    assert ranked["billed"] > 140 and ranked["impressions"] < 0.4 * blind["impressions"]
    ads = ads_of(ad("cheap", 5000, ctr=0.2), ad("dear", 5000, ctr=0.1, cpe=3.0))
    ranked = simulate(loners(4000), ads, **market)["planners"][2]
    assert [row["billed"] for row in ranked["ads"]] == pytest.approx([0, 1200], rel=0.1, abs=30)


def fail(_):
    raise KeyError("budgets")


@pytest.mark.parametrize(
    ("pacer", "words"),
    [
        (lambda _: [("long", 5), ("short", 5)], "('short', 5) breaks a limit, audience"),
        (lambda _: [("long", 105), ("short", 105)], "('short', 105) breaks a limit, attention"),
        (lambda _: [("late", 5)], "('late', 5) breaks a limit, dates"),
        (lambda _: [("long", 700)], "('long', 700) breaks a limit, shown before"),
        (lambda _: [("long", 5), ("long", 5)], "('long', 5) breaks a limit, repeated"),
        (
            lambda _: [("long", user) for user in range(11)],
            "10) breaks a limit, max_seeds_per_wave",
        ),
        (lambda _: {"ad_id": ["nope"], "user_id": [5]}, "unknown ad in 1 row"),
        (lambda _: [("nope", 5)], "ad_id='nope', user_id=5"),
        (lambda _: [("long", -5)], "is an unknown user"),
        (lambda _: None, "it returned None"),
        (lambda _: 7, "is not a table"),
        (fail, "it raised KeyError: 'budgets'"),
    ],
)
def test_a_faulty_pacer_is_named_with_the_day_and_the_pair(pacer, words):
    settings = market(**logs_so_far(), max_seeds_per_wave=10, until=day(1), plays=1)
    with pytest.raises(InputError, match=r"^Pacer 'mine', on 2026-04-07 in play 1: ") as raised:
        simulate(**settings, against={"mine": pacer})
    assert words in str(raised.value)
    assert isinstance(raised.value.__cause__, KeyError) == (pacer is fail)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"now": None, "attention_window": None}, "Give --now"),
        ({"ads": ads_of(ad("a", 9, 0, None, daily_budget=1.0))}, "not given for 'a'.*Give --until"),
        ({"until": day(0)}, "is not after --now"),
        ({"now": day(30)}, "nothing to play"),
        ({"vary": "atention=1,2"}, "`atention` cannot be varied. Did you mean `attention`"),
        ({"vary": "direction=both"}, "cannot be varied"),
        ({"vary": "attention"}, "give KEY=A,B"),
        ({"vary": "attention="}, "has no values"),
        ({"vary": "attention=1,-1"}, "--vary: --attention '-1'"),
        ({"vary": "algorithm=fit,paper", "objective": "risk"}, "plans for the average"),
        ({"vary": {"attention": range(11), "seed": range(10)}}, "the grid has 110 settings"),
        ({"plays": 10_000}, "160,000 waves to plan"),
        ({"plays": 0}, "--plays 0"),
        ({"world": "serve-rat=1"}, "Did you mean `serve_rate`"),
        ({"world": "serve_rate=65"}, "--world serve_rate=65: .* less than or equal to 1"),
        ({"world": {"organic": -1}}, "--world organic=-1"),
        ({"world": {"chances": "nan"}}, "--world chances=nan"),
        ({"world": "half_life=6"}, "with its unit"),
        ({"against": "greedy"}, "give blind, followers, ranked, or none"),
        ({"against": ["none", "blind"]}, "none by itself"),
        ({"against": {"socialads": fail}}, "another name"),
        ({"against": {"mine": 3}}, "not a function"),
        ({"html": "."}, "--html: cannot write"),
    ],
)
def test_bad_settings_are_refused_before_any_graph_is_built(changes, words, monkeypatch):
    monkeypatch.setattr(network, "build_all", None)
    with pytest.raises(InputError, match=words):
        simulate(**market(**changes))


@pytest.mark.parametrize(("plays", "t"), [(2, 6.3138), (4, 2.3534), (31, 1.6973), (5000, 1.6452)])
def test_a_range_is_students(plays, t):
    draws = np.random.default_rng(0).normal(size=plays)
    low, high = range_of_mean(draws)
    assert (low + high) / 2 == pytest.approx(draws.mean())
    assert (high - low) / 2 == pytest.approx(t * draws.std(ddof=1) / plays**0.5, rel=1e-3)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_plays():
    def peak(plays):
        tracemalloc.start()
        simulate(loners(20_000), ads_of(ad("a", 9000, 0, 1)), now=day(0), plays=plays, cores=1)
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    peak(2)
    assert peak(12)[0] < 1.3 * peak(2)[0]


def test_the_command_prints_one_table_or_json_and_writes_no_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {
        name: saved(market()[name], tmp_path / f"{name}.parquet")
        for name in ("edges", "ads", "audiences")
    }
    lines = [f"{name} = '{file}'" for name, file in files.items()]
    (tmp_path / "market.toml").write_text(
        "\n".join([*lines, "out = 'lake'", "[world]", "organic = 0.1"])
    )
    words = [
        "simulate",
        "--config=market.toml",
        "--now=2026-04-07",
        "--plays=2",
        "--vary=attention=1,2",
    ]
    words += ["--world=serve_rate=0.5", "--against=blind"]
    code, table, progress = socialads(*words, "--html=page.html")
    assert code == 0 and "Finished 6 of 6 plays" in progress
    assert "socialads attention=2" in table and "organic=0.1, serve_rate=0.5" in table
    printed = socialads(*words, "--json").json
    assert list(printed) == ["budget", "planners"]
    assert [row["varied"] for row in printed["planners"]] == [
        {"attention": 1},
        {"attention": 2},
        {},
    ]
    assert f"{printed['planners'][2]['billed']:,.0f}" in table.split("blind")[1]
    assert (tmp_path / "page.html").exists() and not (tmp_path / "lake").exists()


def test_scoring_one_wave_of_a_market_points_to_simulate(tmp_path):
    tables = loners(10), ads_of(ad("a", 4, 0, 3))
    assert "socialads simulate" in evaluate(*tables, log([0], "a"), now=day(0)).run["warnings"][0]
    closed = loners(10), tables[1].drop_columns(["start", "end"])
    assert "simulate" not in str(evaluate(*closed, log([0], "a")).run["warnings"])
    files = [
        f"--{n}={saved(t, tmp_path / f'{n}.parquet')}"
        for n, t in zip(("edges", "ads"), tables, strict=True)
    ]
    assert "as if no other followed" in socialads("compare", *files, "--now=2026-04-07").err
