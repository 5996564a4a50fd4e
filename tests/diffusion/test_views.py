"""An ad's view of a shared graph, and sweeps over it, against exact enumeration."""

import numpy as np
import pytest

from socialads_spark.diffusion.branching import Branching, in_process, joined
from socialads_spark.diffusion.cascades import simulate_cascades
from socialads_spark.diffusion.control_variate import fit_control_variate
from socialads_spark.diffusion.estimate import Tally, estimate_spread
from socialads_spark.diffusion.graph import AS_GIVEN, AdView
from socialads_spark.diffusion.layout import Layout
from socialads_spark.diffusion.streams import stream
from socialads_spark.diffusion.thinning import KEEP_ALL
from socialads_spark.diffusion.walks import estimate_by_walks
from tests.support.exact import assert_frequencies, reach_chances, size_chances
from tests.support.graphs import build_graph, graph_of, rr_sets_of, turned

USERS, TRIALS = 6, 64_000
PAIRS = [(0, 1), (0, 2), (0, 3), (0, 4), (1, 2), (2, 0), (2, 5), (3, 5), (4, 3), (5, 1)]
CHANCES = np.random.default_rng(0).uniform(0, 1, (len(PAIRS), 2)) ** 2
CHANCES[:2] = [[1, 1], [0.7, 0.9]]
MIX = np.array([0.25, 0.75], np.float32)
LAYOUTS = {"envelope": (Layout(ceilings=(1, 1)), MIX), "mixed": (Layout(mix=(*MIX,)), AS_GIVEN[0])}
APPEALS = (0.5, 1.5)


def graph_and_view(layout, appeals, engaged, scales_sure_edges=False):
    layout, weights = LAYOUTS[layout]
    graph = build_graph(*zip(*PAIRS, strict=True), CHANCES, USERS, layout)[0]
    lanes = np.repeat(appeals, 64 // len(appeals))
    return graph, AdView(weights, lanes, np.array(engaged, np.uint32), scales_sure_edges)


def own_edges(appeal, engaged, scales_sure_edges=False):
    chances = np.minimum(1 - (1 - CHANCES @ MIX) ** appeal, appeal if scales_sure_edges else 1)
    return [(*pair, p) for pair, p in zip(PAIRS, chances, strict=True) if not {*pair} & {*engaged}]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("engaged", "doubts"), [([], False), ([], True), ([2], False)])
def test_cascades_follow_the_mix_the_appeal_and_those_who_have_engaged(layout, engaged, doubts):
    graph, view = graph_and_view(layout, APPEALS, engaged, doubts)
    seeds, ctr, click_factors = [0, 4], np.array([0.7, 0.2]), np.tile([0.5, 2.0], 32)
    exact = np.mean(
        [
            size_chances(USERS, own_edges(appeal, engaged, doubts), seeds, np.minimum(by * ctr, 1))
            for appeal in APPEALS
            for by in (0.5, 2.0)
        ],
        axis=0,
    )
    found = simulate_cascades(graph, seeds, ctr, TRIALS, stream(0), view, click_factors)
    assert_frequencies(np.bincount(found.sizes, minlength=USERS + 1), exact, TRIALS)


@pytest.mark.parametrize("engaged", [[], [2]])
def test_a_control_variate_holds_at_an_envelope(engaged):
    (graph, view), seeds, ctr = graph_and_view("envelope", [1.0], engaged), [0, 4], [0.7, 0.2]
    exact = size_chances(USERS, own_edges(1, engaged), seeds, ctr) @ np.arange(USERS + 1)
    control = fit_control_variate(graph, view, [], [], stream(0))
    found = simulate_cascades(graph, seeds, ctr, TRIALS, stream(0), view, control=control)
    spread = estimate_spread(Tally.of(found), KEEP_ALL.cap)
    assert spread.mean == pytest.approx(exact, abs=4 * spread.stderr)
    assert spread.stderr**2 < spread.variance / TRIALS / 2


def test_walks_hold_at_an_envelope():
    (graph, view), seeds, ctr = graph_and_view("envelope", [1.0], []), [0, 4], [0.7, 0.2]
    exact = size_chances(USERS, own_edges(1, []), seeds, ctr) @ np.arange(USERS + 1)
    back, seeding = turned(graph, LAYOUTS["envelope"][0]), map(np.array, (seeds, ctr))
    found = estimate_by_walks(back, view, *seeding, exact, 0.005, 0.005, 1e9, ("walks",))
    assert abs(found.mean - exact) < 4 * found.stderr <= 0.02


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("engaged", "appeals"), [([], [1.0]), ([2], [1.0]), ([], APPEALS)])
def test_rr_sets_follow_the_mix_the_appeal_and_those_who_have_engaged(layout, engaged, appeals):
    graph, view = graph_and_view(layout, appeals, engaged)
    turned_layout = LAYOUTS[layout][0]._replace(mix=())
    sizes, members = rr_sets_of(graph, TRIALS * USERS, layout=turned_layout, view=view)
    roots = np.repeat(members[np.cumsum(sizes) - sizes], sizes)
    counts = np.bincount(members * USERS + roots, minlength=USERS**2).reshape(USERS, USERS)
    exact = np.mean([reach_chances(USERS, own_edges(by, engaged)) for by in appeals], axis=0)
    assert_frequencies(counts, exact, TRIALS)


def test_each_of_many_seeds_clicks_at_its_own_rate():
    ctr = np.random.default_rng(0).choice(
        [0, 0.001, 0.02, 0.5, 1], 400, p=[0.2, 0.4, 0.3, 0.05, 0.05]
    )
    found = simulate_cascades(graph_of(400, []), np.arange(400), ctr, TRIALS, stream(0))
    assert_frequencies(found.gains, ctr, TRIALS)
    assert found.sizes.var() == pytest.approx(np.sum(ctr * (1 - ctr)), rel=0.03)


@pytest.mark.parametrize("back", [[], [(1, 0, 0.9)]], ids=["tree", "with returns"])
def test_sweeps_are_exact_on_a_tree_though_edges_lead_back(back):
    edges = [(0, 1, 0.5), (0, 2, 0.9), (1, 3, 0.3), (1, 4, 1.0), (4, 5, 0.2), *back]
    chances, sizes = size_chances(USERS, edges, [0], [1]), np.arange(USERS + 1)
    branching, scales = (
        Branching(in_process(graph_of(USERS, edges)), AS_GIVEN),
        np.array([0.5, 2, 10, 1e4]),
    )
    assert 1 + joined(branching.means(1e9)[1])[0, 0] == pytest.approx(chances @ sizes)
    exact = [-scale * np.log(chances @ np.exp(-sizes / scale)) for scale in scales]
    assert joined(branching.certainty_equivalents(scales))[0] == pytest.approx(exact)
