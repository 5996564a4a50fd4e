"""Coverage and the lazy greedy against plain versions, and the paper's bounds."""

import math

import numpy as np
import pytest

from socialads_spark.diffusion.rr_sets import sample_rr_sets
from socialads_spark.diffusion.streams import stream
from socialads_spark.selection.attention import Limits
from socialads_spark.selection.greedy import Rule, fill
from socialads_spark.selection.paper import algorithm_1, algorithm_2
from socialads_spark.selection.sample import index_sample
from tests.support.exact import Tiny, random_tiny
from tests.support.graphs import (
    as_lists,
    coverage_of,
    graph_of,
    plan_of,
    ranked_plan,
    rating_of,
    rr_sets_of,
    social_edges,
)

USERS = 40


def plain_engagements(sets, ctr, seeds):
    missed = [math.prod(1 - ctr[user] for user in members if user in seeds) for members in sets]
    return USERS * (1 - np.mean(missed))


@pytest.mark.parametrize("count", [15, 400])
def test_coverage_follows_any_adds_and_removals(count):
    rng = np.random.default_rng(count)
    rr_sets = rr_sets_of(graph_of(USERS, social_edges(0, USERS, 150)), count)
    sets, ctr = as_lists(rr_sets), rng.choice([0.0, 0.3, 0.9, 1.0], USERS)
    coverage, seeds = coverage_of(USERS, rr_sets, ctr), set()
    for user in rng.integers(USERS, size=40).tolist():
        (coverage.remove if user in seeds else coverage.add)(user)
        seeds ^= {user}
        now = plain_engagements(sets, ctr, seeds)
        assert coverage.engagements == pytest.approx(now, abs=1e-9)
    coverage.sort()
    firsts = [plain_engagements(sets, ctr, set(coverage.seeds[:n])) for n in range(len(seeds) + 1)]
    assert coverage.steps == pytest.approx(np.diff(firsts), abs=1e-5)
    gains = [plain_engagements(sets, ctr, seeds | {user}) - now for user in range(USERS)]
    losses = [now - plain_engagements(sets, ctr, seeds - {user}) for user in coverage.seeds]
    assert coverage.gains(np.arange(USERS)) == pytest.approx(gains, abs=1e-9)
    assert coverage.losses() == pytest.approx(losses, abs=1e-9)


def test_coverage_recovers_from_a_product_that_underflows():
    users = 200
    ring = graph_of(users, [(user, (user + 1) % users, 1.0) for user in range(users)])
    coverage = coverage_of(users, rr_sets_of(ring, users), np.full(users, 0.999))
    for user in range(users):
        coverage.add(user)
    for user in range(1, users):
        coverage.remove(user)
    assert coverage.engagements == pytest.approx(0.999 * users)


def test_growing_a_sample_equals_indexing_it_at_once():
    graph = graph_of(300, social_edges(0, 300, 900))
    blocks = [sample_rr_sets(graph, first, 40, stream(first), stream("s")) for first in (0, 40)]
    whole = index_sample(300, 2**31, blocks)
    grown = index_sample(300, 2**31, blocks[1:], index_sample(300, 2**31, blocks[:1]))
    assert set(whole.users) == {user for block in blocks for user in block.members}
    assert len(whole.users) < 300
    for name, value in vars(whole).items():
        assert np.array_equal(value, getattr(grown, name))


@pytest.mark.parametrize("overshoot_cost", [0.0, 1.0])
@pytest.mark.parametrize("seed", range(6))
def test_each_lazy_pick_is_the_best_of_a_plain_search(seed, overshoot_cost):
    rng, ads = np.random.default_rng(seed), range(3)
    samples = [rr_sets_of(graph_of(USERS, social_edges(ad, USERS, 120)), 120, seed) for ad in ads]
    sets = [as_lists(rr_sets) for rr_sets in samples]
    ctr = rng.uniform(0.2, 1, (3, USERS)) if seed % 2 else np.ones((3, USERS))
    budgets, cpes, attention = (
        rng.uniform(15, 60, 3),
        rng.uniform(1, 2, 3),
        rng.integers(3, size=USERS),
    )
    ratings = [rating_of(USERS, samples[ad], ctr[ad]) for ad in ads]
    plan = ranked_plan(ratings, budgets, cpes, Limits(attention.astype(np.int32), 14), 1e-9)
    picks = []
    for most in range(1, 15):  # each time from nothing, so that the lazy search runs throughout
        before = plan.seeds()
        plan.clear(ads)
        fill(plan, ads, Rule(True, False, overshoot_cost, float(most)))
        picks += [(ad, int(user)) for ad in ads for user in plan.seeds()[ad][len(before[ad]) :]]

    def worth(ad, users):
        value = cpes[ad] * plain_engagements(sets[ad], ctr[ad], users)
        return min(value, budgets[ad]) if not overshoot_cost else -abs(value - budgets[ad])

    def allowed_gains():
        now = [worth(ad, seeds[ad]) for ad in ads]
        free = [u for u in range(USERS) if sum(u in own for own in seeds) < attention[u]]
        return {(ad, u): worth(ad, seeds[ad] | {u}) - now[ad] for ad in ads for u in free}

    seeds = [set() for _ in ads]
    for ad, user in picks:
        gains = allowed_gains()
        assert 0 < gains[ad, user] == pytest.approx(max(gains.values()), abs=1e-6)
        seeds[ad].add(user)
    assert len(picks) == 14 or (len(picks) < 14 and max(allowed_gains().values()) < 1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_algorithm_1_earns_half_of_the_best_revenue(seed):
    tiny = random_tiny(seed)
    plan = plan_of(tiny)
    algorithm_1(plan)
    assert tiny.score(plan.seeds(), overshoot_counts=False) >= tiny.best(overshoot_counts=False) / 2


def test_algorithm_2_reaches_a_quarter_of_the_best_where_no_user_fills_a_budget():
    checked = 0
    for tiny in map(random_tiny, range(120)):
        alone = [values[1 << np.arange(tiny.users)].max() for values in tiny.values]
        if all(np.less(alone, tiny.budgets)):
            plan = plan_of(tiny)
            algorithm_2(plan)
            assert tiny.score(plan.seeds()) >= tiny.best() / 4
            checked += 1
    assert checked >= 30


@pytest.mark.parametrize(("budget", "seeds"), [(5.0, [0]), (5.5, [0]), (5.6, [0, 4])])
def test_the_trim_drops_the_last_seed_unless_utility_would_fall(budget, seeds):
    stars = [(0, 1, 1.0), (0, 2, 1.0), (0, 3, 1.0), (4, 5, 1.0), (4, 6, 1.0)]
    plan = plan_of(Tiny(7, [stars], [budget], [1.0], np.ones(7, int), np.ones((1, 7))), passes=1)
    algorithm_2(plan)
    assert plan.seeds()[0].tolist() == seeds
