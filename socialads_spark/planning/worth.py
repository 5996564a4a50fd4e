"""What each user brings once engaged, by a sweep that a pilot of real cascades keeps in bounds."""

import math
from contextlib import closing
from functools import partial

import numpy as np

from socialads_spark.diffusion.branching import Branching, Hold, Workers, joined
from socialads_spark.diffusion.cascades import simulate_cascades
from socialads_spark.diffusion.estimate import Tally, estimate_spread
from socialads_spark.diffusion.graph import LANES, AdView, Graph
from socialads_spark.diffusion.streams import Name, stream
from socialads_spark.diffusion.thinning import Thinning
from socialads_spark.engines.staged_graph import load_graph
from socialads_spark.selection.ordering import descending
from socialads_spark.storage.staging import StagedTable

PILOT_HUBS = 4  # by their means and by their followers; either alone can miss the largest cascade
GIANTS = Thinning(1 << 15, 16)  # such cascades are much alike, so a few stand for the others


def sweep(view: AdView, scales: np.ndarray, name: Name, workers: Workers) -> np.ndarray:
    """Return each user's certainty equivalents at the `scales`, if any, and last its mean.

    Sweeps would let a viral cascade grow without end. A pilot from the best users shows how large
    one really gets, and adding 1 / that to each 1 / scale levels them off there. That alone
    would make the largest look free of risk, so each figure is also capped at the pilot's own.
    """
    ceiling = 100.0 * workers.users
    with closing(Branching(workers, view)) as branching:
        if not len(scales):
            means, onward = branching.means(ceiling)
            figures = joined(onward)
            branching.release([*means, *onward])
            return np.minimum(figures + 1, np.float32(workers.users), out=figures)
        means, onward = branching.means(ceiling, sweeps=2)  # enough to tell the best users
        (sizes,) = workers.run([partial(_largest_cascades, view, name, means)])
        most = max(np.average(sizes, weights=sizes), scales[-1] / 4)
        blocks = branching.certainty_equivalents(1 / (np.append(1 / scales, 0) + 1 / most))
        figures = joined(blocks)
        branching.release([*means, *onward, *blocks])
    caps = most * np.append([_sure_share(sizes, scale) for scale in scales], 1)
    return np.minimum(figures, caps.astype(np.float32), out=figures)


def has_large_cascade(table: StagedTable, view: AdView, name: Name, size: int) -> bool:
    """Say whether one of the users with the most followers brings over `size` engagements."""
    graph, thinning = load_graph(table), Thinning(size, LANES // 4)
    hubs = _highest(_fanout(graph))
    ctr, state = np.ones(len(hubs)), stream(*name)
    pilot = simulate_cascades(graph, hubs, ctr, LANES, state, view, thinning=thinning)
    return bool(estimate_spread(Tally.of(pilot), size).gains.max() > size)


def _sure_share(sizes: np.ndarray, scale: float) -> float:
    """Return the certainty equivalent of these outcomes, as a share of their mean."""
    beyond_least = math.fsum(math.exp(-size / scale) for size in sizes - sizes.min()) / len(sizes)
    return (sizes.min() - scale * math.log(beyond_least)) / sizes.mean()


def _largest_cascades(view: AdView, name: Name, means: list, graph: Graph, _: Hold) -> np.ndarray:
    worth = joined(means)[:, 0]
    hubs = np.unique([_highest(rank) for rank in (worth, _fanout(graph) * (worth > 0))])
    ctr, state = np.ones(len(hubs)), stream(*name)
    sizes = simulate_cascades(graph, hubs, ctr, LANES, state, view, thinning=GIANTS).sizes + 1.0
    giants = sizes[sizes > GIANTS.cap]
    return np.where(sizes > 0, sizes, np.resize(giants if len(giants) else GIANTS.cap, len(sizes)))


def _fanout(graph: Graph) -> np.ndarray:
    return (graph.nodes["rate"] + graph.nodes["strong"])[:-1]


def _highest(rank: np.ndarray) -> np.ndarray:
    count = min(PILOT_HUBS, len(rank))
    best = np.flatnonzero(rank >= np.partition(rank, -count)[-count])
    return best[descending(rank[best])[:count]]
