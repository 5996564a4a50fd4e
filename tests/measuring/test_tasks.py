import pickle

import numpy as np

from socialads_spark.diffusion.graph import AS_GIVEN
from socialads_spark.engines.staged_graph import stage_graph
from socialads_spark.measuring import tasks
from socialads_spark.network.graphs import AdGraph
from socialads_spark.storage.locations import Location
from socialads_spark.storage.staging import Staging
from tests.support.graphs import graph_of, social_edges


def test_a_control_variate_beside_a_staged_graph_is_made_once_and_gives_the_same_trials(
    tmp_path, monkeypatch
):
    graph = graph_of(300, social_edges(0, 300, 1500))
    staged = stage_graph(Staging(Location.parse(tmp_path)), ([array] for array in graph), 1)
    own = AdGraph(0, staged, graph.edges, AS_GIVEN)
    seeding = tasks.Seeding(own, np.array([3]), np.ones(1), ("test",))
    sent = pickle.dumps(tasks.Simulate(seeding, (0,), 256, tasks.LazyControlVariate(seeding)))
    first = pickle.loads(sent)()
    monkeypatch.delattr(tasks, "fit_control_variate")
    assert first.covariate_sums.any()
    assert np.array_equal(pickle.loads(sent)().covariate_sums, first.covariate_sums)
