"""The sampling and the sweeps that workers do. `name` names a task's random stream."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from socialads_spark.diffusion.branching import Branching
from socialads_spark.diffusion.cascades import simulate_cascades
from socialads_spark.diffusion.graph import LANES, AdView
from socialads_spark.diffusion.rr_sets import RRSets, sample_rr_sets
from socialads_spark.diffusion.streams import Name, stream
from socialads_spark.diffusion.thinning import KEEP_ALL, Thinning, thinning_for_sets
from socialads_spark.engines.staged_graph import load_graph
from socialads_spark.selection.ordering import descending
from socialads_spark.sources.staging import StagedTable

PROBE_SETS, PROBE_MEMBERS = 8192, 1 << 20  # either tells the sets' sizes, at a small cost
PILOT_HUBS = 4  # by their means and by their followers; either alone can miss the largest cascade


class SetCosts(NamedTuple):
    """Means over an ad's RR sets, after thinning."""

    thinning: Thinning
    members: float
    single_share: float  # of sets with one member


@dataclass(frozen=True)
class SampleSets:
    """Draw one block of an ad's RR sets."""

    turned: StagedTable
    view: AdView
    name: Name
    first: int
    count: int
    thinning: Thinning = KEEP_ALL
    result_bytes: int = 0

    def __call__(self) -> RRSets:
        state, shuffle = stream(*self.name, self.first), stream(*self.name)
        graph = load_graph(self.turned)
        return sample_rr_sets(
            graph, self.first, self.count, state, shuffle, self.thinning, self.view
        )


@dataclass(frozen=True)
class ProbeSets:
    """Learn how large an ad's RR sets are, from as few as it takes."""

    turned: StagedTable
    view: AdView
    name: Name
    result_bytes = 0

    def __call__(self) -> SetCosts:
        sizes = np.empty(0, np.int64)
        while len(sizes) < PROBE_SETS and sizes.sum() < PROBE_MEMBERS:
            more = SampleSets(self.turned, self.view, self.name, len(sizes), max(len(sizes), 16))
            sizes = np.append(sizes, more().sizes)
        cap, keep_every = thinning = thinning_for_sets(sizes)
        members = np.where(sizes > cap, sizes / keep_every + cap / 4, sizes).mean()
        return SetCosts(thinning, float(members), float((sizes == 1).mean()))


@dataclass(frozen=True)
class Sweep:
    """Return what each user brings once engaged: its certainty equivalents, and last its mean.

    Sweeps would let a viral cascade grow without end. A pilot from the best users shows how large
    one really gets, and adding 1 / that to each 1 / scale levels them off there.
    """

    graph: StagedTable
    view: AdView  # at one appeal
    scales: np.ndarray  # three, or none where only means are wanted
    name: Name
    result_bytes: int
    ceiling: float = np.inf  # at which those means level off

    def __call__(self) -> np.ndarray:
        graph, view = load_graph(self.graph), self.view
        branching = Branching(graph, view)
        worth, onward = branching.means(ceiling=min(self.ceiling, 100.0 * graph.users))
        if not len(self.scales):
            return np.minimum(1 + onward / (1 + onward / self.ceiling), graph.users)[:, None]
        fanout = (graph.nodes["rate"] + graph.nodes["strong"])[:-1] * (worth > 0)
        hubs = np.unique([descending(rank)[:PILOT_HUBS] for rank in (worth, fanout)])
        pilot = simulate_cascades(graph, hubs, np.ones(len(hubs)), LANES, stream(*self.name), view)
        sizes = pilot.sizes + 1.0
        largest = max(np.average(sizes, weights=sizes), self.scales[-1] / 4)
        scales = 1 / (np.append(1 / self.scales, 0) + 1 / largest)
        return np.minimum(branching.certainty_equivalents(scales), np.float32(largest))
