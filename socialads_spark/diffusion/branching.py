"""What each user's cascade brings, by sweeps over the edges and with no sampling.

A sweep takes a cascade for a branching process: a user brings itself, and what its followers
bring times their chances. That is exact on a tree, and too high where paths meet. The commonest
meeting, an edge that leads straight back, is allowed for. The kernels are Gauss-Seidel iterations;
in them `p` is a float32 for each edge, and the other arrays have a row for each user.
"""

import math
import tempfile

import numpy as np

from socialads_spark.compiled import hot_helper, kernel, prefetch
from socialads_spark.diffusion.graph import (
    AdView,
    Graph,
    check_view,
    median,
    mixed_chance,
    with_appeal,
)

MOST_SWEEPS = 12  # more would follow longer paths, but let tight cycles inflate their users
SETTLED = 0.002  # a sweep that changes the total by less than this share is the last
LIKELY_PARENT = 0.05  # edges that fire less often than this seldom close a loop
MOST_PRIVATE_EDGES = 1 << 25  # 128 MB, which any worker can spare
SCALES = 4  # as many as fit in a processor's registers


class Branching:
    """One ad's chances at its median appeal, ready for sweeps."""

    def __init__(self, graph: Graph, view: AdView) -> None:
        check_view(graph, view)
        self._graph, self._is_in = graph, np.ones(graph.users, np.float32)
        self._is_in[view.engaged] = 0
        self._chances = graph.chances.reshape(-1)
        lanes = view.at(median(view.appeals)).lanes()
        if len(lanes) or view.weights.tolist() != [1]:
            self._chances = _for_each_edge(graph.edges)
            _mix(graph, view.weights, lanes, self._chances)
            self._chances.flags.writeable = False
        self._onward = _for_each_edge(graph.edges)
        _discount_returns(graph, self._chances, self._is_in, self._onward)

    def means(self, ceiling: float, unreached: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """Return what reaching each user brings, and the sum of that over its edges' chances.

        Cycles would make a mean grow for ever, so it levels off at `ceiling`. A user counts only
        with the chance that it is `unreached` otherwise.
        """
        counts = self._is_in if unreached is None else self._is_in * unreached
        worth, onward = counts.copy(), np.empty_like(counts)
        for _ in range(MOST_SWEEPS):
            if _sweep_means(self._graph, self._onward, counts, float(ceiling), worth) < SETTLED:
                break
        _sum_onward(self._graph, self._chances, worth, onward)
        return worth, onward

    def certainty_equivalents(self, scales: np.ndarray) -> np.ndarray:
        """Return -s log E[exp(-size / s)] of each user's cascade, for each of four scales s.

        It is the mean less variance / 2s where cascades are small beside s. Unlike those two, it
        stays finite where they can go viral.
        """
        rates = 1 / np.asarray(scales, np.float64).reshape(SCALES)
        lost = np.zeros((self._graph.users, SCALES))  # 1 - E[exp(-size / s)]
        for _ in range(MOST_SWEEPS):
            if _sweep_transform(self._graph, self._onward, self._is_in, rates, lost) < SETTLED:
                break
        equivalents = np.empty(lost.shape, np.float32)
        _seed_equivalents(self._graph, self._chances, rates, lost, equivalents)
        return equivalents


def _for_each_edge(edges: int) -> np.ndarray:
    """Return a float32 for each edge; in a file if large, which a worker's limit leaves out."""
    if edges <= MOST_PRIVATE_EDGES:
        return np.empty(edges, np.float32)
    with tempfile.TemporaryFile() as file:
        return np.asarray(np.memmap(file, np.float32, "w+", shape=edges))


@hot_helper
def slots_of(nodes: np.ndarray, user: int) -> range:
    return range(np.uint64(nodes[user]["start"]), np.uint64(nodes[user + 1]["start"]))


@hot_helper
def target_ahead(slots: np.ndarray, slot: np.uint64) -> np.uint64:
    """Return the target of an edge that a sweep will come to soon."""
    return np.uint64(slots[min(slot + np.uint64(24), np.uint64(len(slots) - 1))]["target"])


@kernel
def _mix(graph: Graph, weights: np.ndarray, lanes: np.ndarray, p: np.ndarray) -> None:
    for slot in range(np.uint64(len(p))):
        p[slot] = with_appeal(mixed_chance(graph.chances, weights, slot), lanes, np.uint64(0))


@hot_helper
def _slot_of(slots: np.ndarray, begin: int, end: int, target: int) -> int:
    low, high = begin, end
    while low < high:
        middle = (low + high) >> 1
        is_before = slots[middle]["target"] < target
        low, high = (middle + 1, high) if is_before else (low, middle)
    return low if low < end and slots[low]["target"] == target else -1


@kernel
def _discount_returns(graph: Graph, p: np.ndarray, is_in: np.ndarray, onward: np.ndarray) -> None:
    """Fill `onward` with `p`, less the share of times that an edge leads back to its prompter.

    A user's sketch is a 32-bit Bloom filter of its followers, so most edges need no search.
    """
    nodes, slots, _, _ = graph
    pull, sketches = np.zeros(len(is_in), np.float32), np.zeros(len(is_in), np.uint32)
    for user in range(len(is_in)):
        for i in slots_of(nodes, user):
            prefetch(pull, target_ahead(slots, i))
            onward[i] = p[i]
            pull[slots[i]["target"]] += p[i] * is_in[user]
            sketches[user] |= 1 << (slots[i]["target"] & 31)
    for user in range(len(is_in)):
        for i in slots_of(nodes, user):
            prefetch(sketches, target_ahead(slots, i))
            follower = np.int64(slots[i]["target"])
            if (sketches[follower] >> (user & 31) & 1) & (p[i] * is_in[user] > LIKELY_PARENT):
                begin = np.int64(nodes[follower]["start"])
                middle = begin + nodes[follower]["strong"]
                back = _slot_of(slots, begin, middle, user)
                if back < 0:
                    back = _slot_of(slots, middle, np.int64(nodes[follower + 1]["start"]), user)
                if back >= 0:
                    onward[back] *= max(0.0, 1 - p[i] / pull[follower])


@kernel
def _sweep_means(
    graph: Graph, p: np.ndarray, counts: np.ndarray, ceiling: float, worth: np.ndarray
) -> float:
    """Update each user's `worth` from its followers', and return the relative change."""
    nodes, slots, _, _ = graph
    change = total = 1e-30
    for user in range(len(worth)):
        onward = np.float32(0)
        for i in slots_of(nodes, user):
            prefetch(worth, target_ahead(slots, i))
            onward += p[i] * worth[slots[i]["target"]]
        mean = counts[user] * (1 + onward / (1 + onward / ceiling))
        change, total = change + abs(mean - worth[user]), total + mean
        worth[user] = mean
    return change / total


@kernel
def _sum_onward(graph: Graph, p: np.ndarray, worth: np.ndarray, onward: np.ndarray) -> None:
    nodes, slots, _, _ = graph
    for user in range(len(worth)):
        total = 0.0
        for i in slots_of(nodes, user):
            prefetch(worth, target_ahead(slots, i))
            total += np.float64(p[i]) * worth[slots[i]["target"]]
        onward[user] = total


@hot_helper
def _transform(
    graph: Graph, p: np.ndarray, lost: np.ndarray, user: int
) -> tuple[float, float, float, float]:
    """Return E[exp(-size / s)] of what a user's followers bring, at each scale."""
    slots, a, b, c, d = graph.slots, 1.0, 1.0, 1.0, 1.0  # in registers, as an array would not be
    for i in slots_of(graph.nodes, user):
        prefetch(lost, target_ahead(slots, i) * np.uint64(SCALES))
        target, chance = slots[i]["target"], np.float64(p[i])
        a, b = a * (1 - chance * lost[target, 0]), b * (1 - chance * lost[target, 1])
        c, d = c * (1 - chance * lost[target, 2]), d * (1 - chance * lost[target, 3])
    return a, b, c, d


@kernel
def _sweep_transform(
    graph: Graph, p: np.ndarray, is_in: np.ndarray, rates: np.ndarray, lost: np.ndarray
) -> float:
    """Update the Laplace transforms in `lost`, [users, SCALES], and return the relative change."""
    itself = np.exp(-rates)
    change = total = 1e-300
    for user in range(len(is_in)):
        followers = _transform(graph, p, lost, user)
        change -= lost[user, SCALES - 1]
        for k in range(SCALES):
            lost[user, k] = is_in[user] * (1 - itself[k] * followers[k])
        change, total = change + lost[user, SCALES - 1], total + lost[user, SCALES - 1]
    return change / total


@kernel
def _seed_equivalents(
    graph: Graph, p: np.ndarray, rates: np.ndarray, lost: np.ndarray, equivalents: np.ndarray
) -> None:
    for user in range(len(lost)):
        followers = _transform(graph, p, lost, user)
        for k in range(SCALES):
            equivalents[user, k] = 1 - math.log(max(followers[k], 1e-300)) / rates[k]
