"""The control variates and thinning change the error, never the expectation."""

import numpy as np
import pytest

from socialads_spark.diffusion.cascades import simulate_cascades
from socialads_spark.diffusion.control_variate import fit_control_variate
from socialads_spark.diffusion.estimate import Tally, estimate_spread
from socialads_spark.diffusion.graph import AS_GIVEN
from socialads_spark.diffusion.streams import stream
from socialads_spark.diffusion.thinning import (
    KEEP_ALL,
    Thinning,
    thinning_for_cascades,
    thinning_for_sets,
)
from socialads_spark.diffusion.walks import estimate_by_walks
from tests.support.exact import random_edges, size_chances
from tests.support.graphs import (
    coverage_of,
    cynetdiff_spread,
    graph_of,
    rr_sets_of,
    social_edges,
    turned,
)

USERS = 2000
MILD = social_edges(1, USERS, 12_000, strength=0.8)
VIRAL = social_edges(2, USERS, 30_000, p=0.15)


def spread_of(graph, seeds, ctr, trials, name, thinning=KEEP_ALL, **options):
    cascades = simulate_cascades(
        graph, seeds, ctr, trials, stream(name), thinning=thinning, **options
    )
    return estimate_spread(Tally.of(cascades), thinning.cap)


def assert_agree(spread, truth):
    mean, stderr = truth
    assert abs(spread.mean - mean) < 4 * np.hypot(spread.stderr, stderr)


@pytest.mark.parametrize("ctr", [1.0, 0.2])
def test_a_control_variate_cuts_the_error_and_agrees_with_cynetdiff(ctr):
    graph, seeds, rates = graph_of(USERS, MILD), np.array([3, 40, 500]), np.full(3, ctr)
    control = fit_control_variate(graph, AS_GIVEN, seeds, rates, stream("guide"))
    plain = spread_of(graph, seeds, rates, 20_000, 0)
    controlled = spread_of(graph, seeds, rates, 20_000, 0, control=control)
    assert controlled.stderr < plain.stderr / 2
    assert_agree(controlled, cynetdiff_spread(USERS, MILD, seeds, rates, 60_000))


def test_controlled_error_bars_cover_the_exact_spread_of_a_tree():
    users = 1365  # four children each, five levels deep
    chances = np.random.default_rng(0).uniform(0.1, 0.7, users)
    reached = np.ones(users)
    for user in range(1, users):
        reached[user] = reached[(user - 1) // 4] * chances[user]
    graph = graph_of(users, [((v - 1) // 4, v, chances[v]) for v in range(1, users)])
    seeds, ctr = np.array([0]), np.array([0.5])
    control = fit_control_variate(graph, AS_GIVEN, seeds, ctr, stream("guide"))
    spreads = [spread_of(graph, seeds, ctr, 512, run, control=control) for run in range(600)]
    misses = np.array([(s.mean - 0.5 * reached.sum()) / s.stderr for s in spreads])
    assert 0.92 <= np.mean(np.abs(misses) < 1.96) <= 0.98


def test_thinned_error_bars_cover_the_exact_spread_of_a_rare_outbreak():
    edges = [(0, 1, 0.1), (0, 2, 0.5), (1, 3, 1.0), *((3, leaf, 0.5) for leaf in range(4, 304))]
    edges += [(leaf, leaf + 300, 0.5) for leaf in range(4, 304)]
    exact, graph = 1.5 + 0.1 * (2 + 150 + 75), graph_of(604, edges)
    spreads = [spread_of(graph, [0], [1], 2048, run, Thinning(16, 8)) for run in range(400)]
    misses = np.array([(s.mean - exact) / s.stderr for s in spreads])
    assert 0.92 <= np.mean(np.abs(misses) < 1.96) <= 0.98
    assert np.mean([s.chance_above(100) for s in spreads]) == pytest.approx(0.1, abs=0.002)
    assert np.mean([s.percentile(0.95) for s in spreads]) == pytest.approx(228, abs=2)


@pytest.mark.slow
def test_viral_cascades_are_thinned_and_agree_with_cynetdiff():
    graph, seeds, ctr = graph_of(USERS, VIRAL), [900, 1500], [1, 1]
    pilot = spread_of(graph, seeds, ctr, 512, "pilot")
    thinning = thinning_for_cascades(pilot.sizes, pilot.weights, 2)
    assert thinning.keep_every > 10
    thinned = spread_of(graph, seeds, ctr, 40_000, 0, thinning)
    assert_agree(thinned, cynetdiff_spread(USERS, VIRAL, seeds, ctr, 8000))
    first, stderr = cynetdiff_spread(USERS, VIRAL, seeds[:1], [1], 8000)
    assert thinned.gains[0] == pytest.approx(first, abs=5 * stderr)


@pytest.mark.slow
def test_only_giant_rr_sets_are_thinned_and_the_sample_agrees_with_cynetdiff():
    assert thinning_for_sets(rr_sets_of(graph_of(USERS, MILD), 4000).sizes) == KEEP_ALL
    graph = graph_of(USERS, VIRAL)
    thinning = thinning_for_sets(rr_sets_of(graph, 4000).sizes)
    assert thinning.keep_every > 3
    rr_sets = rr_sets_of(graph, 100 * USERS, 1, thinning)
    coverage = coverage_of(USERS, rr_sets, np.ones(USERS), thinning.cap)
    coverage.add(300)
    mean, stderr = cynetdiff_spread(USERS, VIRAL, [300], [1], 8000)
    sample = coverage.rating.sample
    noise = np.sqrt(coverage.engagements * sample.unit * sample.large_weight)
    assert abs(coverage.engagements - mean) < 4 * np.hypot(stderr, noise)


def test_tallies_add_up_to_the_tally_of_all_their_trials():
    graph = graph_of(USERS, MILD)
    blocks = [simulate_cascades(graph, [3], [1], 256, stream(block)) for block in range(2)]
    spread = estimate_spread(Tally.of(blocks[0]) + Tally.of(blocks[1]), KEEP_ALL.cap)
    sizes = np.concatenate([block.sizes for block in blocks])
    assert spread.mean == pytest.approx(sizes.mean())
    assert spread.stderr == pytest.approx(sizes.std(ddof=1) / np.sqrt(512), rel=0.01)
    assert spread.percentile(0.95) == np.quantile(sizes, 0.95, method="inverted_cdf")


def walk(graph, seeds, ctr, expected, stderr, most_work=1e9, run=0):
    seeding = AS_GIVEN, np.array(seeds), np.array(ctr)
    return estimate_by_walks(graph, *seeding, expected, stderr, stderr, most_work, (run,))


@pytest.mark.parametrize("seed", range(1, 4))
def test_walks_find_the_exact_spread_and_their_error_bars_cover_it(seed):
    edges = [*random_edges(np.random.default_rng(seed), 7, 10), (5, 6, 0.4), (6, 5, 0.7)]
    edges, seeds, ctr = list({edge[:2]: edge for edge in edges}.values()), [5, 0], [0.6, 1.0]
    exact, graph = size_chances(7, edges, seeds, ctr) @ np.arange(8), turned(graph_of(7, edges))
    found = [walk(graph, seeds, ctr, exact, 0.05, run=run) for run in range(300)]
    misses = np.array([(mean - exact) / stderr for mean, stderr, _ in found])
    assert abs(misses.mean()) < 0.25
    assert 0.9 <= np.mean(np.abs(misses) < 1.96) <= 0.99


@pytest.mark.parametrize("edges", [MILD, VIRAL], ids=["mild", "viral"])
@pytest.mark.slow
def test_walks_agree_with_cynetdiff_or_give_up(edges):
    graph, seeds, ctr = (
        turned(graph_of(USERS, edges)),
        np.array([3, 40, 500]),
        np.array([1, 0.5, 1]),
    )
    truth = cynetdiff_spread(USERS, edges, seeds, ctr, 8000)
    for expected in (0, USERS):  # a poor idea of the spread costs only time
        found = walk(graph, seeds, ctr, expected, 4.0)
        assert found.stderr <= 4.0
        assert_agree(found, truth)
    given_up = walk(graph, seeds, ctr, USERS, 0.01, 1e5)
    assert given_up.stderr > 0.01
    assert given_up.cost == pytest.approx(found.cost, rel=0.5)


def test_walks_through_a_giant_set_can_still_miss_the_seed():
    """The seed reaches a hub half the time. The hub and its crowd all follow one another."""
    crowd = range(2, 600)
    edges = [(0, 1, 0.5), *((1, user, 1.0) for user in crowd), *((user, 1, 1.0) for user in crowd)]
    exact = 1 + 0.5 * (1 + len(crowd))
    found = walk(turned(graph_of(600, edges)), [0], [1.0], 600, 10.0)
    assert abs(found.mean - exact) < 4 * found.stderr <= 40
