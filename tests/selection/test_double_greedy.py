import math

import numpy as np
import pytest

from socialads_spark.diffusion.streams import stream
from socialads_spark.selection.attention import Limits
from socialads_spark.selection.bound import earned
from socialads_spark.selection.double_greedy import double_greedy
from socialads_spark.selection.paper import algorithm_4
from tests.support.exact import Tiny, random_tiny
from tests.support.graphs import graph_of, plan_of, ranked_plan, rating_of, rr_sets_of


def exact_pair_chances(tiny):
    """Algorithm 3 as printed, over both sides of every coin: the chance that each pair is taken."""
    ads = range(len(tiny.edges))
    pairs = [(ad, user) for ad in ads for user in range(tiny.users) if tiny.attention[user]]

    def worth(chosen):
        return tiny.score([[u for a, u in chosen if a == ad] for ad in ads], overshoot_counts=False)

    chances = np.zeros((len(ads), tiny.users))

    def walk(turn, taken, chance):
        if turn == len(pairs) or chance < 1e-6:
            return
        rest = pairs[turn:]
        adding = max(worth([*taken, rest[0]]) - worth(taken), 0)
        dropping = max(worth(taken + rest[1:]) - worth(taken + rest), 0)
        takes = adding / (adding + dropping) if adding > 1e-9 else 0
        chances[rest[0]] += chance * takes
        walk(turn + 1, [*taken, rest[0]], chance * takes)
        walk(turn + 1, taken, chance * (1 - takes))

    walk(0, [], 1.0)
    return chances


@pytest.mark.parametrize("seed", range(8))
def test_pairs_are_taken_as_often_as_the_printed_algorithm_takes_them(seed):
    tiny, runs = random_tiny(seed, unconstrained=True), 1000
    sure_edges = [[(u, v, float(p >= 0.5)) for u, v, p in own] for own in tiny.edges]
    tiny = Tiny(
        tiny.users, sure_edges, tiny.budgets, tiny.cpes, tiny.attention, tiny.ctr, tiny.options
    )
    plan, counts = plan_of(tiny, passes=1), np.zeros((len(tiny.edges), tiny.users))
    for run in range(runs):
        for ad, users in enumerate(double_greedy(plan, stream(run))):
            counts[ad, users] += 1
    assert counts / runs == pytest.approx(exact_pair_chances(tiny), abs=0.07)


def test_algorithm_4_drops_the_weakest_seed_of_a_full_ad():
    options = {"user_penalty": 1.0, "total_penalty": 1.0}
    star = [(1, leaf, 1.0) for leaf in range(2, 5)]
    tiny = Tiny(5, [star], [4.2], [1.0], np.ones(5, int), np.ones((1, 5)), options)
    plan = plan_of(tiny, passes=1)
    assert double_greedy(plan, stream(0))[0].tolist() == [0, 1]
    algorithm_4(plan, stream(0))
    assert plan.seeds()[0].tolist() == [1]


@pytest.mark.parametrize("penalty", [0.0, 1e-300, 1.0, 1e300])
def test_a_million_users_and_any_penalty_cause_no_overflow(penalty):
    users = 1_000_000
    rating = rating_of(users, rr_sets_of(graph_of(users, []), users), np.ones(users))
    limits = Limits(np.ones(users, np.int32), 50.0, penalty, penalty)
    plan = ranked_plan([rating], [2000.0], [1.0], limits)
    with np.errstate(all="raise", under="ignore"):
        algorithm_4(plan, stream(0))
        worth_paying = 2000 if penalty == 0 else 50 + max(0, -math.log(penalty))
        assert plan.attention.seeds == pytest.approx(worth_paying, abs=3)
        assert 0 < earned(plan, np.array([2000.0])) <= 2000
