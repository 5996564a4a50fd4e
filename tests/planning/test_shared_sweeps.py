"""A large graph is swept in blocks, by any number of workers and with one result."""

import numpy as np
import pytest

from socialads_spark import allocate
from socialads_spark.diffusion import branching
from socialads_spark.diffusion.branching import Branching, Workers, in_process, joined
from socialads_spark.diffusion.graph import AS_GIVEN, edge_chances
from socialads_spark.planning import sweeps
from socialads_spark.storage.locations import Location
from socialads_spark.storage.staging import Staging, discard
from tests.support.campaigns import campaign
from tests.support.graphs import graph_of, social_edges

USERS = 3_000
EDGES = social_edges(0, USERS, 20_000, strength=0.3)
SCALES = np.array([2, 10, 100, 1e4])


@pytest.fixture
def small_blocks(monkeypatch):
    for module in (branching, sweeps):
        monkeypatch.setattr(module, "BLOCK_EDGES", 3_000)


def equivalents(workers):
    return joined(Branching(workers, AS_GIVEN).certainty_equivalents(SCALES))


def test_a_graph_takes_eight_bytes_an_edge_and_still_tells_each_chance():
    graph = graph_of(USERS, EDGES)
    assert sum(array.nbytes for array in graph) - graph.nodes.nbytes == 8 * graph.edges
    owners = np.repeat(np.arange(USERS), np.diff(graph.nodes["start"]))
    pairs = zip(owners.tolist(), graph.slots["target"].tolist(), strict=True)
    told = dict(zip(pairs, edge_chances(graph, np.arange(USERS)).tolist(), strict=True))
    assert told == pytest.approx({(src, dst): p for src, dst, p in EDGES}, rel=1e-3, abs=1e-6)


def test_blocks_rate_users_as_one_sweep_does(request):
    graph = graph_of(USERS, EDGES)
    whole = equivalents(in_process(graph))
    request.getfixturevalue("small_blocks")
    in_blocks = equivalents(in_process(graph))
    assert not np.array_equal(in_blocks, whole)
    assert in_blocks == pytest.approx(whole, rel=0.02)


@pytest.mark.parametrize("width", [2, 3, 50])
def test_the_number_of_workers_and_their_staging_change_nothing(width, small_blocks, tmp_path):
    graph, staging = graph_of(USERS, EDGES), Staging(Location.parse(tmp_path))
    run = in_process(graph, staging.hold).run
    shared = equivalents(Workers(USERS, graph.edges, width, run, discard))
    assert np.array_equal(shared, equivalents(in_process(graph)))


def test_a_run_shares_a_sweep_among_its_cores_and_chooses_the_same_seeds(small_blocks, monkeypatch):
    steps, run_step = [], sweeps._run_step
    monkeypatch.setattr(sweeps, "_run_step", lambda *terms: steps.append(1) or run_step(*terms))
    tables = campaign(EDGES, [300.0, 200.0])
    alone = allocate(*tables, cores=1, objective="risk").allocations
    steps_alone = len(steps)
    together = allocate(*tables, cores=3, objective="risk").allocations
    assert len(steps) - steps_alone > 2 * steps_alone > 0
    assert together.drop_columns("run_id") == alone.drop_columns("run_id")
