"""The samples of RR sets, grown on request within the memory that is allowed.

Ads that spread alike share one. Sizes are numbers of sets, for each such group of ads.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from socialads_spark.diffusion.graph import AdView
from socialads_spark.diffusion.rr_sets import RRSets, sample_rr_sets
from socialads_spark.diffusion.streams import Name, stream
from socialads_spark.diffusion.thinning import KEEP_ALL, Thinning, thinning_for_sets
from socialads_spark.engines.base import Task, sized
from socialads_spark.engines.staged_graph import load_graph
from socialads_spark.errors import InputError
from socialads_spark.machine import size_text
from socialads_spark.network.graphs import AdGraph, sharing
from socialads_spark.planning.wave import Wave
from socialads_spark.selection.sample import (
    MEMBER_BYTES,
    MOST_MEMBERS,
    PLACE_BYTES,
    SET_BYTES,
    Sample,
    index_sample,
)
from socialads_spark.storage.staging import StagedTable

HEADROOM = 1.25  # for blocks that await indexing, and for the bound's multipliers
FEWEST_SETS, MOST_SETS = 1024, 2**32 - 1  # fewer would tell nothing, and more have no number
BLOCK_MEMBERS = 1 << 20  # of a task: long enough to hide its overhead, short enough to share out
# A first sample is two passes over the users, but no less than is quick and no more than is cheap.
# It may be four times dearer where one set would else outweigh an ad's tolerance.
FIRST_PASSES, QUICK_SETS, CHEAP_MEMBERS = 2, 1 << 17, 1 << 22
TOO_COARSE = 8  # times fewer sets than a tolerance needs; sweeps then tell small users apart better
PROBE_SETS = 8192  # which tell the sets' sizes, at a small cost

Sizes = Mapping[AdGraph, float]


class SetCosts(NamedTuple):
    """Means over an ad's RR sets, after thinning."""

    thinning: Thinning
    members: float
    single_share: float  # of sets with one member


class Sampler:
    def __init__(self, wave: Wave) -> None:
        self._wave, self._users = wave, wave.campaign.users
        self._groups = sharing(wave.beliefs, wave.aims.live)
        self.costs: dict[AdGraph, SetCosts] = {}
        self.samples: dict[AdGraph, Sample] = {}

    def first_sizes(self, ads: Sequence[int], are_required: bool) -> Sizes:
        """Return sizes to start at. Unless required, samples that would be poor are left out."""
        wave, sizes = self._wave, {}
        groups = sharing(wave.beliefs, ads)
        new = [graph for graph in groups if graph not in self.costs]
        turned, name = wave.graphs.turned([g.number for g in new]), (wave.policy.seed,)
        with wave.progress.stage("sample"):
            probes = [partial(_probe, t, g.view, name) for t, g in zip(turned, new, strict=True)]
            self.costs |= zip(new, wave.engine.run(probes), strict=True)
        for graph, members in groups.items():
            thinning, set_members, _ = self.costs[graph]
            usual = min(max(FIRST_PASSES * self._users, QUICK_SETS), CHEAP_MEMBERS / set_members)
            fine = self._users * thinning.keep_every / max(wave.aims.tolerances[members].min(), 1)
            size = max(usual, min(fine, 4 * CHEAP_MEMBERS / (set_members + 4)))
            if are_required or TOO_COARSE * size >= fine:
                sizes[graph] = size
        least = self._bytes({g: FEWEST_SETS if are_required else n / 2 for g, n in sizes.items()})
        if least > wave.policy.memory and are_required:
            raise InputError(
                f"--memory {size_text(wave.policy.memory)} cannot hold even the smallest sample "
                f"for these ads, which takes {size_text(least)}. Raise --memory."
            )
        return self.affordable(sizes) if least <= wave.policy.memory else {}

    def affordable(self, wanted: Sizes) -> Sizes:
        """Return the sizes nearest to those wanted that the memory allows."""
        floors = {graph: max(self._drawn(graph), FEWEST_SETS) for graph in wanted}
        for share in 0.95 ** np.arange(400):
            sizes = {}
            for graph, floor in floors.items():
                most = min(MOST_MEMBERS / 1.5 / self.costs[graph].members, MOST_SETS - self._users)
                size = floor + share * max(min(wanted[graph], most) - floor, 0)
                if size > self._users:  # past the first pass, every user is a root equally often
                    size = (np.round if share == 1 else np.floor)(size / self._users) * self._users
                sizes[graph] = max(int(size), self._drawn(graph))
            if self._bytes(sizes) <= self._wave.policy.memory:
                break
        return sizes

    def grow_to(self, sizes: Sizes) -> None:
        wave = self._wave
        blocks = {graph: self._blocks(graph, int(size)) for graph, size in sizes.items()}
        tasks = [task for group in blocks.values() for task in group]
        outcomes = iter(wave.progress.track(wave.engine.run(tasks), len(tasks)))

        def arrivals() -> Iterator[tuple[AdGraph, list[RRSets]]]:
            for graph, group in blocks.items():
                yield graph, list(itertools.islice(outcomes, len(group)))

        def index(arrival: tuple[AdGraph, list[RRSets]]) -> None:
            graph, sets = arrival
            cap = self.costs[graph].thinning.cap
            self.samples[graph] = index_sample(self._users, cap, sets, self.samples.get(graph))

        list(wave.engine.threads.map(index, arrivals()))

    def _drawn(self, graph: AdGraph) -> int:
        return self.samples[graph].drawn if graph in self.samples else 0

    def _bytes(self, sizes: Sizes) -> float:
        """Return the memory that all samples would take, if some had these sizes."""
        total = 0.0
        for graph, sets in ({g: s.drawn for g, s in self.samples.items()} | dict(sizes)).items():
            costs = self.costs[graph]
            members, single = sets * costs.members, sets * costs.single_share
            for_an_ad = SET_BYTES * (sets - single) + PLACE_BYTES * min(members, self._users)
            total += MEMBER_BYTES * (members - single) + len(self._groups[graph]) * for_an_ad
        return HEADROOM * total

    def _blocks(self, graph: AdGraph, end: int) -> list[Task[RRSets]]:
        (thinning, members, _), name = self.costs[graph], (self._wave.policy.seed, "sets")
        (turned,) = self._wave.graphs.turned([graph.number])
        step = max(64, int(BLOCK_MEMBERS / (members + 1)))
        counts = {first: min(step, end - first) for first in range(self._drawn(graph), end, step)}
        draw = partial(_draw, turned, graph.view, name, thinning)
        return [sized(partial(draw, at, n), int(4 * n * (members + 1))) for at, n in counts.items()]


def _draw(
    turned: StagedTable, view: AdView, name: Name, thinning: Thinning, first: int, count: int
) -> RRSets:
    """Draw one block of an ad's RR sets."""
    state, shuffle = stream(*name, first), stream(*name)
    return sample_rr_sets(load_graph(turned), first, count, state, shuffle, thinning, view)


def _probe(turned: StagedTable, view: AdView, name: Name) -> SetCosts:
    """Learn how large an ad's RR sets are, from as few as it takes."""
    sizes = np.empty(0, np.int64)
    while len(sizes) < PROBE_SETS and sizes.sum() < BLOCK_MEMBERS:
        more = _draw(turned, view, name, KEEP_ALL, len(sizes), max(len(sizes), 16))
        sizes = np.append(sizes, more.sizes)
    cap, keep_every = thinning = thinning_for_sets(sizes)
    members = np.where(sizes > cap, sizes / keep_every + cap / 4, sizes).mean()
    return SetCosts(thinning, float(members), float((sizes == 1).mean()))
