"""Whole runs against brute force, exact spreads and cynetdiff."""

import numpy as np
import pyarrow as pa
import pytest

from socialads_spark import allocate, evaluate
from socialads_spark.measuring import simulator as simulation
from tests.support.campaigns import campaign, star, statuses
from tests.support.exact import Tiny, random_tiny, size_chances
from tests.support.graphs import cynetdiff_spread, social_edges

pytestmark = pytest.mark.slow


def sure(users, edges, budgets, **options):
    ones = np.ones((len(edges), users))
    return Tiny(users, edges, budgets, [1.0] * len(edges), np.ones(users, int), ones, options)


@pytest.mark.parametrize("unconstrained", [False, True])
def test_fit_nears_the_optimum_and_the_bound_stays_above_it(unconstrained):
    shares = []
    for seed in range(100, 130):
        tiny = random_tiny(seed, unconstrained)
        result, best = allocate(**tiny.tables(), **tiny.options), tiny.best()
        shares.append(tiny.score(tiny.seeds_of(result)) / best)
        assert result.run["upper_bound"] >= best - 1e-9
        assert result.run["proven_share"] <= shares[-1] + 1e-9
    assert np.mean(shares) >= 0.99
    assert min(shares) >= 0.9


@pytest.mark.parametrize(
    "seed",
    [208, 227, 203, 275],
    ids=["overlapping seeds", "a seed inside another", "two for one", "one for three"],
)
def test_fit_finds_the_optimum_where_seeds_must_be_exchanged(seed):
    tiny = random_tiny(seed)
    result = allocate(**tiny.tables(), **tiny.options)
    assert tiny.score(tiny.seeds_of(result)) == pytest.approx(tiny.best())


PENALTIES = {"problem": "unconstrained", "max_seeds": 2, "total_penalty": 50}
TRAPS = {
    "a hub too large for the budget": sure(9, [star(0, range(1, 7)) + star(7, [8])], [2.5]),
    "a hub that the other ad needs more": sure(
        8, [star(0, range(2, 7)) + star(1, range(2, 6)), star(0, range(2, 6))], [7, 50], max_seeds=2
    ),
    "two small users fit where the largest does not": sure(
        10, [star(0, [1, 2, 3]) + star(4, [5, 6]) + star(7, [8, 9])], [6], max_seeds=2
    ),
    "a penalty worth paying": sure(
        5, [star(0, range(1, 5))] * 2, [5, 5], user_penalty=1, **PENALTIES
    ),
    "a penalty too dear": sure(5, [star(0, range(1, 5))] * 2, [5, 5], user_penalty=9, **PENALTIES),
}


@pytest.mark.parametrize("bystanders", [0, 40])  # barred users, who must change nothing
@pytest.mark.parametrize("name", TRAPS)
def test_fit_avoids_the_traps_of_the_greedy(name, bystanders):
    tiny = TRAPS[name]
    tables = tiny.tables()
    barred = {"user_id": np.arange(100, 100 + bystanders), "attention": np.zeros(bystanders, int)}
    tables["users"] = pa.concat_tables([tables["users"], pa.table(barred)])
    result = allocate(**tables, **tiny.options)
    assert tiny.score(tiny.seeds_of(result)) == pytest.approx(tiny.best())
    assert result.run["utility"] - result.run["attention_cost"] == pytest.approx(tiny.best())


@pytest.mark.parametrize("unconstrained", [False, True])
@pytest.mark.parametrize("seed", range(300, 305))
def test_the_reported_objective_is_the_best_that_brute_force_finds(seed, unconstrained):
    tiny = random_tiny(seed, unconstrained)
    result, best = allocate(**tiny.tables(), **tiny.options), tiny.best()
    noise = 4 * np.dot(result.ad_results["engagements_stderr"].to_numpy(), tiny.cpes)
    objective = result.run["utility"] - result.run["attention_cost"]
    assert objective == pytest.approx(best, abs=noise + 1e-6)
    assert result.run["upper_bound"] >= best - 1e-6


@pytest.mark.parametrize(
    ("edges", "budgets", "ctr"),
    [
        (social_edges(0, 3000, 20_000, strength=0.7), [700.0, 300.0, 60.0], 1.0),
        (social_edges(1, 3000, 20_000, strength=0.7), [150.0, 60.0], 0.1),
        (social_edges(2, 2000, 30_000, p=0.12), [300.0, 650.0], 1.0),
    ],
    ids=["mild", "clicks", "viral"],
)
def test_cynetdiff_finds_the_budgets_met_and_the_figures_true(edges, budgets, ctr):
    result = allocate(*campaign(edges, budgets, ctr=[ctr] * len(budgets)), precision=0.01)
    rows = result.allocations.to_pylist()
    assert len({row["user_id"] for row in rows}) == len(rows)
    for ad in result.ad_results.to_pylist():
        own = [row for row in rows if row["ad_id"] == ad["ad_id"]]
        seeds = [row["user_id"] for row in own]
        mean, stderr = cynetdiff_spread(3000, edges, seeds, [ctr] * len(seeds), 10_000)
        assert abs(ad["engagements"] - mean) < 4 * np.hypot(stderr, ad["engagements_stderr"])
        assert abs(ad["budget"] - mean) < 0.03 * ad["budget"] + 3 * stderr
        assert ad["engagements_stderr"] <= 0.01 * ad["budget"]
        assert sum(row["marginal_engagements"] for row in own) == pytest.approx(ad["engagements"])
        assert ad["status"] == "met"
    assert result.run["upper_bound"] == sum(budgets)


def test_error_bars_cover_the_exact_value_as_often_as_they_claim():
    edges = [(0, 1, 0.3), (1, 2, 0.8), (2, 0, 0.5), (2, 3, 0.4), (0, 4, 0.05), (4, 3, 1.0)]
    chances = size_chances(5, edges, [0], [0.7])
    runs = 400  # ads that differ only in their ids, and so in their random streams
    edge_table, ads = campaign(edges, [2.0] * runs, ctr=[0.7] * runs)
    allocation = pa.table({"ad_id": ads["ad_id"], "user_id": [0] * runs})
    figures = evaluate(edge_table, ads, allocation, attention=runs).ad_results.to_pydict()
    misses = (figures["engagements"] - chances @ np.arange(6)) / figures["engagements_stderr"]
    assert 0.62 <= np.mean(np.abs(misses) < 1) <= 0.75
    assert 0.92 <= np.mean(np.abs(misses) < 1.96) <= 0.98
    assert np.mean(figures["overshoot_probability"]) == pytest.approx(chances[3:].sum(), abs=5e-4)
    percentiles = np.searchsorted(np.cumsum(chances), [0.05, 0.95])
    assert {*figures["engagements_p05"], *figures["engagements_p95"]} == set(percentiles)


@pytest.mark.parametrize(
    ("budget", "options", "status"),
    [
        (4.0, {}, "met"),
        (8.0, {"max_seeds": 1}, "out of attention"),
        (8.0, {"attention": 0}, "out of attention"),
        (50.0, {}, "audience too small"),
        (0.4, {}, "no user small enough"),
        (4.7, {}, "no user small enough"),
    ],
)
def test_the_status_names_what_stood_in_the_way(budget, options, status):
    tables = campaign(star(0, [1, 2, 3]) + star(4, [5, 6, 7]), [budget])
    assert statuses(allocate(*tables, **options)) == [status]


def test_an_ad_that_nobody_clicks_is_told_so():
    assert statuses(allocate(*campaign(star(0, [1, 2]), [2.0], ctr=[0.0]))) == ["nobody clicks"]


def test_a_budget_met_only_on_average_earns_a_warning():
    def warned(p, leaves):
        tables = campaign([(0, 1, p), *star(1, range(2, 2 + leaves))], [11.0])
        result = allocate(*tables, max_seeds=1)
        assert statuses(result) == ["met"]
        return any("vary widely" in warning for warning in result.run["warnings"])

    assert warned(0.1, 99)
    assert not warned(1.0, 9)


def test_seeds_stop_once_the_gap_is_within_the_precision():
    edges = [(user, user + 1, 0.0) for user in range(300)]
    assert allocate(*campaign(edges, [200.0]), precision=0.05).run["seeds"] == 190


def test_the_sample_grows_until_the_simulation_bears_it_out():
    users = 200_000  # each has a follower with chance 0.3, so every sampled excess is luck
    edges = pa.table({"src": np.arange(0, users, 2), "dst": np.arange(1, users, 2)})
    ads = pa.table({"ad_id": ["a"], "budget": [2000.0], "cpe": [1.0]})
    options = {"probability": 0.3, "algorithm": "paper", "precision": 0.05}
    roomy, cramped = allocate(edges, ads, **options), allocate(edges, ads, memory="20m", **options)
    assert 1.3 * roomy.run["seeds"] > 0.8 * 2000 > 1.3 * cramped.run["seeds"]
    assert not any("--memory" in warning for warning in roomy.run["warnings"])
    assert any("--memory (20m)" in warning for warning in cramped.run["warnings"])


def test_calibration_meets_a_budget_even_on_a_cramped_sample():
    edges = pa.table({"src": np.arange(0, 200_000, 2), "dst": np.arange(1, 200_000, 2)})
    ads = pa.table({"ad_id": ["a"], "budget": [2000.0], "cpe": [1.0]})
    seeds = allocate(edges, ads, probability=0.3, memory="20m").allocations["user_id"].to_numpy()
    assert (seeds % 2 == 0).all()
    assert 1.3 * len(seeds) == pytest.approx(2000, rel=0.01)


def test_a_precision_out_of_reach_ends_at_the_cap_with_a_warning(monkeypatch):
    monkeypatch.setattr(simulation, "MOST_WORK", 2_000_000)
    result = allocate(*campaign(social_edges(0, 300, 900), [40.0]), precision=1e-6, memory="64m")
    assert any("was not reached" in warning for warning in result.run["warnings"])
    assert result.run["regret"] < 2


def test_baselines_rank_by_their_own_rule_and_keep_the_limits():
    edges = [*star(0, [1]), *star(1, [2]), *star(2, [3]), *((9, v, 0.01) for v in range(4, 9))]
    tables = campaign(edges, [100.0, 100.0])
    clicks = pa.table({"ad_id": ["ad1"] * 10, "user_id": range(10), "ctr": np.arange(10) / 10})

    def pairs(algorithm, **options):
        rows = allocate(*tables, algorithm=algorithm, **options).allocations.to_pylist()
        return [(row["ad_id"], row["user_id"]) for row in rows]

    assert pairs("degree", max_seeds=2) == [("ad0", 9), ("ad1", 0)]
    assert pairs("myopic", clicks=clicks, attention=2, max_seeds=11)[-2:] == [
        ("ad0", 9),
        ("ad1", 9),
    ]
    shuffles = [pairs("random", seed=seed) for seed in (0, 1)]
    assert shuffles[0] != shuffles[1]
    assert sorted(user for _, user in shuffles[0]) == list(range(10))


def test_an_ad_with_no_budget_adds_nothing_to_the_bound():
    edges = star(0, range(1, 9)) + star(9, [5, 6, 7, 8, 10, 11]) + star(12, range(13, 30, 4))
    result = allocate(*campaign(edges, [0.0, 100.0]), max_seeds=2)
    assert result.run["utility"] == 15
    assert 15 <= result.run["upper_bound"] < 16
