"""The local search, and the bound's parts."""

import itertools

import numpy as np
import pytest

from socialads_spark.selection.attention import Limits
from socialads_spark.selection.bound import best_pairs, dual_bound, sampling_margin
from socialads_spark.selection.greedy import fill_to_fit
from socialads_spark.selection.local_search import LocalSearch, Misses
from tests.support.exact import random_tiny
from tests.support.graphs import plan_of


@pytest.mark.parametrize("unconstrained", [False, True])
def test_local_search_alone_comes_close_to_brute_force(unconstrained):
    greedy, searched = [], []
    for seed in range(30):
        tiny = random_tiny(seed, unconstrained)
        plan, best = plan_of(tiny, passes=2000), tiny.best()
        fill_to_fit(plan, plan.ads)
        greedy.append(tiny.score(plan.seeds()) / best)
        LocalSearch(Misses(plan, plan.terms["slack"]), plan.ads, 10**9).run(
            np.random.default_rng(0)
        )
        searched.append(tiny.score(plan.seeds()) / best)
    assert np.mean(searched) > max(0.99, np.mean(greedy))
    assert min(searched) > 0.9


@pytest.mark.parametrize("penalties", [(np.inf, np.inf), (0.1, 0.2), (0.0, 0.01), (0.3, 0.0)])
@pytest.mark.parametrize("seed", range(5))
def test_the_inner_problem_is_solved_exactly(seed, penalties):
    rng = np.random.default_rng(seed)
    values, users = rng.uniform(0, 2, 12), np.tile(np.arange(4), 3)
    limits = Limits(rng.integers(0, 3, 4).astype(np.int32), float(rng.integers(1, 5)), *penalties)
    best = 0.0
    for chosen in map(np.array, itertools.product((False, True), repeat=12)):
        load = np.bincount(users[chosen], minlength=4)
        over = ((load - limits.attention).clip(0), max(chosen.sum() - limits.max_seeds, 0))
        if not load[limits.attention == 0].any():
            steps = [np.expm1(excess).sum() for excess in over]
            cost = sum(price * step for price, step in zip(penalties, steps, strict=True) if step)
            best = max(best, values[chosen].sum() - cost)
    assert best_pairs(values, users, limits, 3)[0] == pytest.approx(best)


@pytest.mark.parametrize("unconstrained", [False, True])
@pytest.mark.parametrize("passes", [3, 2000])
def test_the_bound_holds_on_any_sample_and_is_tight_on_a_large_one(unconstrained, passes):
    ratios = []
    for seed in range(30):
        tiny = random_tiny(seed, unconstrained)
        if seed % 3 == 0:  # small click rates have a relaxation of their own
            tiny.ctr = tiny.ctr * 0.4
            tiny.__post_init__()
        plan, best = plan_of(tiny, passes), tiny.best(overshoot_counts=False)
        fill_to_fit(plan, plan.ads)
        on_sample = dual_bound(plan, np.array(tiny.budgets))
        assert on_sample + sampling_margin(plan, sum(tiny.budgets)) >= best
        ratios.append(on_sample / best)
    if passes > 100:
        assert min(ratios) > 0.98
        assert np.mean(ratios) < 1.08
