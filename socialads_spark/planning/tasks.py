"""The sampling and the sweeps that workers do. `name` names a task's random stream."""

import math
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from socialads_spark.diffusion.branching import (
    MOST_SWEEPS,
    Branching,
    Hold,
    Step,
    Workers,
    in_process,
    joined,
)
from socialads_spark.diffusion.cascades import simulate_cascades
from socialads_spark.diffusion.estimate import Tally, estimate_spread
from socialads_spark.diffusion.graph import LANES, AdView, Graph
from socialads_spark.diffusion.rr_sets import RRSets, sample_rr_sets
from socialads_spark.diffusion.streams import Name, stream
from socialads_spark.diffusion.thinning import KEEP_ALL, Thinning, thinning_for_sets
from socialads_spark.engines.staged_graph import holding, load_graph
from socialads_spark.selection.ordering import descending
from socialads_spark.storage.staging import StagedTable, Staging, discard

PROBE_SETS, PROBE_MEMBERS = 8192, 1 << 20  # either tells the sets' sizes, at a small cost
PILOT_HUBS = 4  # by their means and by their followers; either alone can miss the largest cascade
GIANTS = Thinning(1 << 15, 16)  # such cascades are much alike, so a few stand for the others
HUB_SWEEPS = 2  # which are enough to tell those with the highest means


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
class ProbeHubs:
    """Say whether one of the users with the most followers brings over `size` engagements."""

    graph: StagedTable
    view: AdView
    name: Name
    size: int
    result_bytes = 0

    def __call__(self) -> bool:
        graph, thinning = load_graph(self.graph), Thinning(self.size, LANES // 4)
        hubs, state = _highest(_fanout(graph)), stream(*self.name)
        ctr = np.ones(len(hubs))
        pilot = simulate_cascades(graph, hubs, ctr, LANES, state, self.view, thinning=thinning)
        return bool(estimate_spread(Tally.of(pilot), self.size).gains.max() > self.size)


@dataclass(frozen=True)
class Sweep:
    """Return what each user brings once engaged: its certainty equivalents, and last its mean.

    Sweeps would let a viral cascade grow without end. A pilot from the best users shows how large
    one really gets, and adding 1 / that to each 1 / scale levels them off there. That alone
    would make the largest look free of risk, so each figure is also capped at the pilot's own.
    """

    graph: StagedTable
    view: AdView  # at one appeal
    scales: np.ndarray  # one short of a multiple of four, or none where only means are wanted
    name: Name
    staging: Staging
    result_bytes: int

    def __call__(self) -> ArrayLike:
        with holding(self.graph) as hold:
            workers = in_process(load_graph(self.graph), hold)._replace(release=discard)
            return self.staging.hold(self.run_on(workers))

    def run_on(self, workers: Workers) -> np.ndarray:
        with closing(Branching(workers, self.view)) as branching:
            sweeps = HUB_SWEEPS if len(self.scales) else MOST_SWEEPS
            worth, onward = branching.means(100.0 * workers.users, sweeps=sweeps)
            blocks, caps = onward, np.array([workers.users])
            if len(self.scales):
                (sizes,) = workers.run([partial(_largest_cascades, self.view, self.name, worth)])
                most = max(np.average(sizes, weights=sizes), self.scales[-1] / 4)
                scales = 1 / (np.append(1 / self.scales, 0) + 1 / most)
                caps = most * np.append([_sure_share(sizes, scale) for scale in self.scales], 1)
                blocks = branching.certainty_equivalents(scales)
            figures = joined(blocks)
            branching.release([*worth, *onward, *blocks])
        if not len(self.scales):
            figures += 1
        return np.minimum(figures, caps.astype(np.float32), out=figures)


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


@dataclass(frozen=True)
class SweepStep:
    """Run one worker's share of a sweep that all workers make together."""

    graph: StagedTable
    step: Step
    staging: Staging
    result_bytes = 0

    def __call__(self) -> Any:
        return self.step(load_graph(self.graph), self.staging.hold)
