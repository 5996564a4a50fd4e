"""How each baseline ranks the users."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from socialads_spark.diffusion.streams import stream
from socialads_spark.engines.base import RanksPages
from socialads_spark.engines.staged_graph import load_graph
from socialads_spark.network.graphs import AdGraph, sharing
from socialads_spark.planning.wave import Wave


def baseline_scores(wave: Wave, baseline: str) -> Callable[[int], np.ndarray]:
    """Return a function that scores an ad's users, with NaN for those who may not be its seeds."""
    engine, campaign, graphs = wave.engine, wave.campaign, wave.graphs.of_ad

    @functools.cache
    def followers() -> dict[AdGraph, np.ndarray]:
        tasks = [_CountFollowers(g, 4 * campaign.users) for g in sharing(graphs, wave.aims.live)]
        return dict(zip((task.graph for task in tasks), engine.run(tasks), strict=True))

    @functools.cache
    def pagerank() -> np.ndarray:
        assert isinstance(engine, RanksPages)
        tables = {graphs[ad].number: graphs[ad].table for ad in wave.aims.live}
        return engine.pagerank(list(tables.values()), campaign.users)

    def scores(ad: int) -> np.ndarray:
        users = np.arange(campaign.users)
        if not wave.aims.targets[ad]:
            return np.full(len(users), np.nan)
        if baseline == "myopic":
            score = wave.aims.cpe[ad] * wave.ctr(ad, users)
        elif baseline == "random":
            state = stream(wave.policy.seed, wave.day.ads[ad].id, "random")
            score = np.random.default_rng(int(state)).random(len(users))
        else:
            score = followers()[graphs[ad]] if baseline == "degree" else pagerank()
        return np.where(wave.day.serving_chance(ad, users), score, np.nan)

    return scores


@dataclass(frozen=True)
class _CountFollowers:
    """Count each user's followers who have a chance on one of an ad's topics."""

    graph: AdGraph
    result_bytes: int

    def __call__(self) -> np.ndarray:
        graph = load_graph(self.graph.table)
        if not len(graph.envelope):
            return np.diff(graph.nodes["start"])
        has_chance = graph.chances[:, self.graph.view.weights > 0].any(axis=1)
        return np.diff(np.append(0, np.cumsum(has_chance, dtype=np.uint32))[graph.nodes["start"]])
