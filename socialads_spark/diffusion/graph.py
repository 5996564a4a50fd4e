"""A graph, laid out so that drawing a user's live edges costs what fires, and an ad's view of it.

A weak edge has the weight -log(1 - p). A user draws a Poisson count whose mean is the sum of
those weights, and picks that many edges from an alias table. Each edge is then picked at least
once with probability p, independently of the others. Strong edges get a coin each.

An appeal turns each chance into 1 - (1 - p) ** appeal, which just multiplies the Poisson mean.
Ads with different mixes of topics share a graph whose edges are drawn at an envelope of their
chances. Each ad keeps a drawn edge with the ratio of its own chance to the envelope.
"""

from typing import NamedTuple

import numpy as np

from socialads_spark.compiled import hot_helper

STRONG = 0.6  # from here on, a coin is no dearer than the -log(1 - p) picks that it replaces
PIECE_RATE = 64.0  # larger Poisson means are drawn in pieces: exp(-mean) must fit a float32
FULL = 2.0**32 - 2  # the highest coin that is drawn, so that one higher misses even a sure edge
LANES = 64  # trials run side by side, one to each bit of a user's mark

# A user's slots start at `start`, the `strong` ones first; both kinds are in the order of their
# targets. `quiet` is the chance that one piece of the Poisson count is zero.
NODE = np.dtype([("start", "u4"), ("strong", "u4"), ("rate", "f4"), ("quiet", "f4")], align=True)
# A 32-bit coin of at most `threshold` gives `target`, else `alias`. A strong edge's alias is the
# user itself, who is always visited already.
SLOT = np.dtype([("threshold", "u4"), ("target", "u4"), ("alias", "u4")], align=True)
# The chance at which a slot is drawn, and how far on the slot of its alias is.
ENVELOPE = np.dtype([("p", "f4"), ("to_alias", "i4")], align=True)


class Graph(NamedTuple):
    """The edges that leave each user. RR sets are drawn on the graph turned round."""

    nodes: np.ndarray  # NODE, [users + 1]
    slots: np.ndarray  # SLOT, [edges]
    chances: np.ndarray  # float32, [edges, topics]
    envelope: np.ndarray  # ENVELOPE, [edges]; empty where edges are drawn at their one chance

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
    doubts_sure_edges: bool = False  # whether an appeal under 1 is also the highest chance

    @property
    def is_as_given(self) -> bool:
        return bool((self.appeals == 1).all())

    def lanes(self) -> np.ndarray:
        """Return each lane's appeal and highest chance, or no rows where the chances stand."""
        highest = np.minimum(self.appeals, 1) if self.doubts_sure_edges else CERTAIN
        return np.stack([self.appeals, highest], axis=1)[: 0 if self.is_as_given else LANES]

    def at(self, appeal: float) -> "AdView":
        """Return the view of an ad whose appeal is known to be this."""
        return self._replace(appeals=appeal * CERTAIN)


CERTAIN = np.ones(LANES)
AS_GIVEN = AdView(np.ones(1, np.float32), CERTAIN, np.empty(0, np.uint32))


def median(lanes: np.ndarray) -> float:
    """Return the middle one of the factors that the lanes have."""
    return float(np.sort(lanes)[LANES // 2])


def graph_bytes(users: int, edges: int, topics: int = 1, has_envelope: bool = False) -> int:
    per_edge = SLOT.itemsize + 4 * topics + ENVELOPE.itemsize * has_envelope
    return NODE.itemsize * (users + 1) + per_edge * edges


def read_only(*arrays: np.ndarray) -> Graph:
    """Make a graph read-only, as a mapped file is, so that numba compiles each kernel once."""
    for array in arrays:
        array.flags.writeable = False
    return Graph(*arrays)


def check_view(graph: Graph, view: AdView) -> None:
    if len(view.weights) != graph.chances.shape[1] or view.engaged.max(initial=0) >= graph.users:
        raise IndexError("the view is of another graph")


@hot_helper
def pieces(rate: float) -> int:
    return int(rate / PIECE_RATE) + 1


@hot_helper
def mixed_chance(chances: np.ndarray, weights: np.ndarray, slot: np.uint64) -> np.float32:
    """Return a slot's chance for a mix of topics."""
    chance = np.float32(0)
    for topic in range(np.uint64(len(weights))):
        chance += weights[topic] * chances[slot, topic]
    return min(chance, np.float32(1))


@hot_helper
def with_appeal(chance: float, lanes: np.ndarray, lane: np.uint64) -> float:
    """Return what a chance becomes in one of `AdView.lanes`."""
    if not len(lanes):
        return np.float64(chance)
    return min(1.0 - (1.0 - chance) ** lanes[lane, 0], lanes[lane, 1])


@hot_helper
def accumulate(counts: np.ndarray) -> None:
    for i in range(1, len(counts)):
        counts[i] += counts[i - 1]
