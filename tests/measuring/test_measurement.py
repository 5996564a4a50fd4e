import numpy as np

from socialads_spark.diffusion.estimate import NO_SPREAD
from socialads_spark.diffusion.graph import AS_GIVEN
from socialads_spark.engines.staged_graph import stage_graph
from socialads_spark.measuring import tasks
from socialads_spark.measuring.measurement import Measured, Measurement
from socialads_spark.network.graphs import AdGraph
from socialads_spark.storage.staging import Staging
from tests.support.graphs import graph_of, turned


def test_walks_that_lost_to_trials_are_not_tried_again_with_other_seeds(monkeypatch):
    users, rng, walks = 3000, np.random.default_rng(0), []
    pairs = np.unique(rng.integers(users, size=(10 * users, 2)), axis=0).tolist()
    graph = graph_of(users, [(src, dst, 0.2) for src, dst in pairs if src != dst])  # it is viral
    forward, back = (stage_graph(Staging(), ([a] for a in g), 1) for g in (graph, turned(graph)))
    ad, walk = AdGraph(0, forward, graph.edges, AS_GIVEN), tasks.estimate_by_walks
    monkeypatch.setattr(tasks, "estimate_by_walks", lambda *terms: walks.append(1) or walk(*terms))
    known = Measured(np.empty(0, np.int64), NO_SPREAD)
    for seed in (1, 2, 3):
        seeding = tasks.Seeding(ad, np.array([seed]), np.array([0.1]), ("test", seed))
        known = Measurement(seeding, 2.0, 2.0, 0, 1 << 18, 10**9, known, False, None, back)()
        assert known.spread.stderr <= 2
    assert len(walks) == 1
