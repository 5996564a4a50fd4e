"""A graph, laid out so that drawing a user's live edges costs what fires, and an ad's view of it.

A weak edge has the weight -log(1 - p). A user draws a Poisson count whose mean is the sum of
those weights, and picks that many edges from an alias table. Each edge is then picked at least
once with probability p, independently of the others. Strong edges get a coin each. The chances are
not stored, as the table tells them.

An appeal turns each chance into 1 - (1 - p) ** appeal, which just multiplies the Poisson mean.
Ads with different mixes of topics share a graph whose edges are drawn at an envelope of their
chances. Each ad keeps a drawn edge with the ratio of its own chance to the envelope.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from socialads_spark.diffusion.streams import HALF, LOW
from socialads_spark.jit.compiled import as_read_only, helper, kernel

STRONG = 0.6  # from here on, a coin is no dearer than the -log(1 - p) picks that it replaces
PIECE_RATE = 64.0  # larger Poisson means are drawn in pieces: exp(-mean) must fit a float32
FULL = 2.0**32 - 2  # the highest coin that is drawn, so that one higher misses even a sure edge
TINY = 1e-8  # under it, a chance is its weight. Above, exp beats expm1 for speed
LANES = 64  # trials run side by side, one to each bit of a user's mark

# A user's slots start at `start`, the `strong` ones first; both kinds are in the order of their
# targets. `quiet` is the chance that one piece of the Poisson count is zero.
NODE = np.dtype([("start", "u4"), ("strong", "u4"), ("rate", "f4"), ("quiet", "f4")], align=True)
# A 32-bit coin of at most a slot's threshold gives its target, and else that of its alias. A weak
# edge's `cut`, times the user's weak edges, is `alias << 32 | threshold`, with the alias counted
# among those. A strong edge has no alias, and its `cut` is the threshold.
SLOT = np.dtype([("target", "u4"), ("cut", "u4")], align=True)


class Graph(NamedTuple):
    """The edges that leave each user. RR sets are drawn on the graph turned round."""

    nodes: np.ndarray  # NODE, [users + 1]
    slots: np.ndarray  # SLOT, [edges]
    # These two have no rows unless ads with different mixes of topics share the graph.
    chances: np.ndarray  # float32, [edges, topics]
    envelope: np.ndarray  # float32, [edges]; the chance at which each is drawn

    @property
    def users(self) -> int:
        return len(self.nodes) - 1

    @property
    def edges(self) -> int:
        return len(self.slots)


class AdView(NamedTuple):
    """How one ad spreads on a graph."""

    weights: np.ndarray  # float32, [topics]; an edge's chance is their sum with its own, up to 1
    appeals: np.ndarray  # float64, [LANES]; equally likely, and ascending
    engaged: np.ndarray  # uint32; users who have engaged already, and so are out of the graph
    scales_sure_edges: bool = False  # whether an appeal under 1 is also the highest chance

    @property
    def is_as_given(self) -> bool:
        return bool((self.appeals == 1).all())

    def lanes(self) -> np.ndarray:
        """Return each lane's appeal and highest chance, or no rows where the chances stand."""
        highest = np.minimum(self.appeals, 1) if self.scales_sure_edges else CERTAIN
        return np.stack([self.appeals, highest], axis=1)[: 0 if self.is_as_given else LANES]

    def at(self, appeal: float) -> "AdView":
        """Return the view of an ad whose appeal is known to be this."""
        return self._replace(appeals=appeal * CERTAIN)


CERTAIN = np.ones(LANES)
NORMAL = np.array([NormalDist().inv_cdf((lane + 0.5) / LANES) for lane in range(LANES)])
AS_GIVEN = AdView(np.ones(1, np.float32), CERTAIN, np.empty(0, np.uint32))


def median(lanes: np.ndarray) -> float:
    """Return the middle one of the factors that the lanes have."""
    return float(np.sort(lanes)[LANES // 2])


def graph_bytes(users: int, edges: int, topics: int = 1, has_envelope: bool = False) -> int:
    per_edge = SLOT.itemsize + 4 * (topics + 1) * has_envelope
    return NODE.itemsize * (users + 1) + per_edge * edges


def read_only(*arrays: np.ndarray) -> Graph:
    """Make a graph read-only, as a mapped file is, so that numba compiles each kernel once."""
    return Graph(*map(as_read_only, arrays))


def check_view(graph: Graph, view: AdView) -> None:
    if len(view.weights) != graph.chances.shape[1] or view.engaged.max(initial=0) >= graph.users:
        raise IndexError("the view is of another graph")


def edge_chances(graph: Graph, users: np.ndarray, view: AdView = AS_GIVEN) -> np.ndarray:
    """Return the chance of each edge that leaves these users, at the view's median appeal."""
    check_view(graph, view)
    users, starts = users.astype(np.int64), graph.nodes["start"]
    degrees, lanes = starts[users + 1] - starts[users], view.at(median(view.appeals)).lanes()
    chances, mass = np.empty(degrees.sum(), np.float32), np.empty(degrees.max(initial=0), np.int64)
    _read_chances(graph, users, view.weights, lanes, mass, chances)
    return chances


def edges_from(graph: Graph, view: AdView, users: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return, for each edge that leaves these users, which one it leaves, its target and its p."""
    begins, ends = (graph.nodes["start"][users + k].astype(np.int64) for k in (0, 1))
    degrees = ends - begins
    slots = np.arange(degrees.sum()) + np.repeat(ends - np.cumsum(degrees), degrees)
    p = edge_chances(graph, users, view)
    parents = np.repeat(np.arange(len(users), dtype=np.int32), degrees)
    return parents, graph.slots["target"][slots], p


@kernel
def _read_chances(
    graph: Graph,
    users: np.ndarray,
    weights: np.ndarray,
    lanes: np.ndarray,
    mass: np.ndarray,
    p: np.ndarray,
) -> None:
    """Fill `p`. A weak edge's weight is the `mass` of its own slot and of those that lead to it."""
    (nodes, slots, chances, envelope), done = graph, np.uint64(0)
    appeal, highest = (lanes[0, 0], lanes[0, 1]) if len(lanes) else (1.0, 1.0)
    for user in users:
        start, end = np.uint64(nodes[user]["start"]), np.uint64(nodes[user + 1]["start"])
        begin = end if len(envelope) else start + nodes[user]["strong"]
        for i in range(start, begin):
            chance = mixed_chance(chances, weights, i) if len(envelope) else slots[i]["cut"] / FULL
            p[done + i - start] = with_appeal(chance, lanes, np.uint64(0))
        weak, done = end - begin, done + begin - start
        for k in range(weak):
            mass[k] = 1 << 32
        for k in range(weak):
            cut = slots[begin + k]["cut"] * weak
            mass[k] -= np.int64(~cut & LOW)
            mass[cut >> HALF] += np.int64(~cut & LOW)
        unit = nodes[user]["rate"] * appeal / (weak * 2.0**32)
        for k in range(weak):
            weight = unit * mass[k]
            p[done + k] = min(weight if weight < TINY else 1 - math.exp(-weight), highest)
        done += weak


@helper
def pieces(rate: float) -> int:
    return int(rate / PIECE_RATE) + 1


@helper
def mixed_chance(chances: np.ndarray, weights: np.ndarray, slot: np.uint64) -> np.float32:
    """Return a slot's chance for a mix of topics."""
    chance = np.float32(0)
    for topic in range(np.uint64(len(weights))):
        chance += weights[topic] * chances[slot, topic]
    return min(chance, np.float32(1))


@helper
def with_appeal(chance: float, lanes: np.ndarray, lane: np.uint64) -> float:
    """Return what a chance becomes in one of `AdView.lanes`."""
    if not len(lanes):
        return np.float64(chance)
    return min(1.0 - (1.0 - chance) ** lanes[lane, 0], lanes[lane, 1])


@helper
def accumulate(counts: np.ndarray) -> None:
    for i in range(1, len(counts)):
        counts[i] += counts[i - 1]
