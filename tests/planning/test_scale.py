"""Many seeds, many ads on one graph, and chances near 1, against cynetdiff."""

import numpy as np
import pyarrow as pa
import pytest

from socialads_spark import allocate
from socialads_spark.planning import average, candidates, rate
from tests.support.campaigns import campaign, seeds_of, star, statuses
from tests.support.graphs import cynetdiff_spread, social_edges

USERS = 20_000
QUIET = social_edges(0, USERS, 80_000, strength=0.3)


@pytest.fixture
def sampled(monkeypatch):
    """Gather the ads that are rated by RR sets."""
    ads, on_sample = set(), rate.Rater._on_sample
    monkeypatch.setattr(rate.Rater, "_on_sample", lambda r, ad: ads.add(ad) or on_sample(r, ad))
    return ads


def assert_on_budget(result, edges, ad, ctr=1.0, trials=1500):
    row = result.ad_results.to_pylist()[ad]
    seeds = seeds_of(result, row["ad_id"])
    mean, stderr = cynetdiff_spread(USERS, edges, seeds, [ctr] * len(seeds), trials)
    assert abs(mean - row["budget"]) < 0.01 * row["budget"] + 4 * stderr
    assert abs(mean - row["engagements"]) < 4 * np.hypot(stderr, row["engagements_stderr"]) + 1e-6


@pytest.mark.slow
def test_a_feed_needs_no_rr_sets_and_no_more_seeds_than_they_would_take(monkeypatch, sampled):
    tables = campaign(QUIET, [200.0, 120.0], ctr=[0.03, 0.02])
    result = allocate(*tables, precision=0.01)
    assert not sampled
    assert_on_budget(result, QUIET, 0, 0.03)
    assert_on_budget(result, QUIET, 1, 0.02)
    monkeypatch.setattr(average, "FEW_USERS", USERS)
    on_sets = allocate(*tables, precision=0.01)
    assert sampled == {0, 1}
    assert 3000 < result.run["seeds"] < 1.02 * on_sets.run["seeds"]


def test_where_cascades_meet_rr_sets_choose(sampled):
    followers = range(100, 1100)  # of twenty hubs, any one of which reaches them all
    edges = [edge for hub in range(20) for edge in star(hub, followers)]
    result = allocate(*campaign([*edges, *star(50, range(2000, 2999))], [2001.0]))
    assert sampled == {0}
    assert (result.run["seeds"], result.run["regret"]) == (2, 0)


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["average", "risk"])
def test_many_small_ads_on_one_graph_meet_their_budgets_in_little_memory(objective, monkeypatch):
    monkeypatch.setattr(candidates, "PAIRS", 12 * USERS)  # so that the users are dealt out
    budgets = np.random.default_rng(0).uniform(20, 60, 60).round().tolist()
    result = allocate(*campaign(QUIET, budgets), memory="20m", precision=0.01, objective=objective)
    assert set(statuses(result)) == {"met"}
    assert len(set(result.allocations["user_id"].to_pylist())) == result.run["seeds"]
    assert_on_budget(result, QUIET, 7, trials=5000)


@pytest.mark.slow
def test_ads_list_few_more_users_than_they_need_and_a_small_audience_keeps_its_own(monkeypatch):
    monkeypatch.setattr(candidates, "PAIRS", 0)
    listed, deal = [], candidates.Dealer.deal
    monkeypatch.setattr(
        candidates.Dealer, "deal", lambda *terms: listed.append(deal(*terms)) or listed[-1]
    )
    budgets = np.random.default_rng(0).uniform(20, 60, 60).round().tolist()
    edges, ads = campaign(QUIET, budgets, audience=["few", *[None] * 59])
    members = np.unique(edges["src"])[-300:]
    audiences = pa.table({"audience": ["few"] * len(members), "user_id": members})
    result = allocate(edges, ads, audiences=audiences, memory="20m", precision=0.01)
    assert set(statuses(result)) == {"met"}
    assert sum(figures.is_useful.sum() for figures, _ in listed) < 5 * sum(budgets)
    assert set(seeds_of(result, ads["ad_id"][0].as_py())) <= set(members)
    assert_on_budget(result, QUIET, 0, trials=5000)
    assert_on_budget(result, QUIET, 7, trials=5000)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["fit", "paper"])
def test_ads_that_mix_topics_spread_by_their_own_chances(algorithm):
    src, dst, p = np.array(QUIET).T
    chances = np.minimum(p[:, None] * np.random.default_rng(1).exponential(size=(len(p), 3)), 1)
    mixes = [[1.0, 0.0, 0.0], [0.2, 0.3, 0.5]]
    edges = pa.table({"src": src.astype(int), "dst": dst.astype(int), "p": chances.tolist()})
    ads = campaign(QUIET[:1], [2000.0, 3000.0], topics=mixes)[1]
    result = allocate(
        edges, ads, algorithm=algorithm, precision=0.003 if algorithm == "fit" else 0.002
    )
    for ad, mix in enumerate(mixes):
        assert_on_budget(result, list(zip(src, dst, chances @ mix, strict=True)), ad)


@pytest.mark.slow
def test_chances_near_one_leave_small_budgets_to_users_outside_the_giant(sampled):
    rng = np.random.default_rng(0)
    edges = [(u, v, rng.uniform(0.6, 1)) for u, v, _ in QUIET]
    result = allocate(*campaign(edges, [150.0, 400.0]))
    assert not sampled
    assert statuses(result) == ["met", "met"]
    assert_on_budget(result, edges, 1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_checks_go_on_while_they_show_that_sweeps_overrate_tight_groups(seed, monkeypatch):
    monkeypatch.setattr(average, "FEW_USERS", 0)
    monkeypatch.setattr(rate.Rater, "by_sets", lambda *_, **__: {})  # as where sets are too large
    rng, edges, first = np.random.default_rng(seed), [], 0
    for size in [*[3] * 40, *[4] * 60, *[2] * 300]:
        group = range(first, first := first + int(size))
        edges += [(u, v, rng.uniform(0.6, 1)) for u in group for v in group if u != v]
    result = allocate(*campaign(edges, [250.0]), seed=seed)
    assert_on_budget(result, edges, 0)
