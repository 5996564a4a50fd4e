"""Laying edges out as a graph, a range of users at a time."""

import math
from typing import NamedTuple

import numpy as np

from socialads_spark.diffusion.graph import (
    FULL,
    NODE,
    SLOT,
    STRONG,
    Graph,
    accumulate,
    edge_chances,
    pieces,
    read_only,
)
from socialads_spark.diffusion.streams import HALF
from socialads_spark.jit.compiled import as_input, helper, kernel
from socialads_spark.jit.intrinsics import prefetch

SHORT_ROW = 48  # edges; for more, a call of numpy's sort is faster than insertion


class Edges(NamedTuple):
    src: np.ndarray  # uint32
    dst: np.ndarray  # uint32
    chances: np.ndarray  # float32, [edges, topics]


class Dropped(NamedTuple):
    self_loops: int
    repeated: int


class Layout(NamedTuple):
    """How the chances that were read become those that are drawn."""

    mix: tuple[float, ...] = ()  # the weights that make one chance of all topics' chances
    ceilings: tuple[float, ...] = ()  # for an envelope, the most weight that any ad gives a topic
    is_even: bool = False  # each user's edges share a chance of 1

    def width(self, topics: int) -> int:
        """Return the number of chances that an edge keeps, of so many that were read."""
        return 1 if self.mix else topics


AS_READ = Layout()


def lay_out(
    edges: Edges, users: range, population: int, layout: Layout = AS_READ
) -> tuple[Graph, Dropped]:
    """Return the part of a graph that leaves `users`, the same whatever the order of the edges.

    Of repeated edges, the highest chance for each topic counts.
    """
    src, dst = as_input(edges.src, np.uint32), as_input(edges.dst, np.uint32)
    if len(src) and (src.min() < users.start or src.max() >= users.stop or dst.max() >= population):
        raise IndexError("an edge names a user outside the graph")
    order, starts = sort_into_bins(src - np.uint32(users.start), len(users))
    targets = _sort_rows(starts, order, dst)
    chances = as_input(edges.chances, np.float32).take(order, axis=0)
    del order
    dropped = Dropped(*_drop_loops_and_repeats(users.start, starts, targets, chances))
    targets, chances = targets[: starts[-1]], chances[: starts[-1]]
    degrees = np.diff(starts)
    if layout.mix:
        chances = _weighted_sum(chances, layout.mix).clip(max=1)[:, None]
    if layout.is_even:
        chances[:, 0] = 1 / np.repeat(degrees.astype(np.float32), degrees)
    drawn = chances[:, 0]
    if layout.ceilings:  # no mix brings more than its likeliest topic
        drawn = np.minimum(_weighted_sum(chances, layout.ceilings), chances.max(axis=1))
    # Large arrays come from numpy, which asks for huge pages; numba does not.
    used, widest = int(np.count_nonzero(drawn)), int(degrees.max(initial=0))
    graph = Graph(
        np.zeros(len(starts), NODE),
        np.empty(used, SLOT),
        np.empty((used if layout.ceilings else 0, chances.shape[1]), np.float32),
        np.empty(used if layout.ceilings else 0, np.float32),
    )
    scratch = np.empty(widest), np.empty(widest, np.uint32)
    _fill_slots(starts, targets, chances, as_input(drawn, np.float32), graph, *scratch)
    return read_only(*graph), dropped


def turned_edges(graph: Graph, users: range) -> Edges:
    """Return the edges that leave `users`, each turned round."""
    starts = graph.nodes["start"][users.start : users.stop + 1]
    owners, rows = np.arange(users.start, users.stop, dtype=np.uint32), slice(starts[0], starts[-1])
    chances = (
        graph.chances[rows] if graph.chances.shape[1] > 1 else edge_chances(graph, owners)[:, None]
    )
    return Edges(graph.slots["target"][rows], np.repeat(owners, np.diff(starts)), chances)


def _sort_rows(starts: np.ndarray, order: np.ndarray, dst: np.ndarray) -> np.ndarray:
    """Sort each row of `order` by `dst`, and return the targets in that order."""
    keys, is_left = np.empty(len(order), np.uint64), np.empty(len(starts) - 1, np.bool_)
    _sort_short_rows(starts, order, dst, keys, is_left)
    rows = np.flatnonzero(is_left)
    for begin, end in zip(starts[rows].tolist(), starts[rows + 1].tolist(), strict=True):
        keys[begin:end].sort()
    order[:] = keys  # the lower half
    return np.right_shift(keys, HALF, out=keys).astype(np.uint32)


def sort_into_bins(keys: np.ndarray, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the stable order of keys under `bins`, and where each bin starts in it."""
    keys = as_input(keys, np.uint32)
    if len(keys) and keys.max() >= bins:
        raise IndexError("a key has no bin")
    order, starts = np.empty(len(keys), np.uint32), np.zeros(bins + 2, np.int64)
    _counting_sort(keys, order, starts)
    return order, starts[:-1]


def _weighted_sum(chances: np.ndarray, weights: tuple[float, ...]) -> np.ndarray:
    total = np.zeros(len(chances), np.float32)
    for topic, weight in enumerate(weights):  # not `@`, whose rounding varies by machine
        total += np.float32(weight) * chances[:, topic]
    return total


@kernel
def _counting_sort(keys: np.ndarray, order: np.ndarray, starts: np.ndarray) -> None:
    for key in keys:
        starts[key + 2] += 1
    accumulate(starts)
    for i in range(len(keys)):
        if i + 32 < len(keys):
            prefetch(starts, keys[i + 32] + 1)
            prefetch(order, starts[keys[i + 16] + 1])
        order[starts[keys[i] + 1]] = i
        starts[keys[i] + 1] += 1


@kernel
def _sort_short_rows(
    starts: np.ndarray, order: np.ndarray, dst: np.ndarray, keys: np.ndarray, is_left: np.ndarray
) -> None:
    """Fill `keys` with `dst << 32 | order` by an insertion sort, which leaves the long rows."""
    for row in range(len(is_left)):
        begin, end, is_left[row] = starts[row], starts[row + 1], False
        for i in range(begin, end):
            if i + 16 < len(order):
                prefetch(dst, order[i + 16])
            key, at = np.uint64(dst[order[i]]) << HALF | order[i], i
            while at > begin and keys[at - 1] > key:
                if end - begin > SHORT_ROW:
                    is_left[row] = True
                    break
                keys[at], at = keys[at - 1], at - 1
            keys[at] = key


@kernel
def _drop_loops_and_repeats(
    first: int, starts: np.ndarray, targets: np.ndarray, chances: np.ndarray
) -> tuple[int, int]:
    """Close up the rows of a sorted CSR matrix, and count the self-loops and the repeats."""
    kept = begin = loops = 0
    for row in range(len(starts) - 1):
        end = starts[row + 1]
        for i in range(begin, end):
            if targets[i] == first + row:
                loops += 1
            elif kept > starts[row] and targets[i] == targets[kept - 1]:
                for topic in range(chances.shape[1]):
                    chances[kept - 1, topic] = max(chances[kept - 1, topic], chances[i, topic])
            else:
                if kept < i:
                    targets[kept] = targets[i]
                    for topic in range(chances.shape[1]):
                        chances[kept, topic] = chances[i, topic]
                kept += 1
        begin, starts[row + 1] = end, kept
    return loops, begin - kept - loops


@kernel
def _fill_slots(
    starts: np.ndarray,
    targets: np.ndarray,
    chances: np.ndarray,
    drawn: np.ndarray,
    graph: Graph,
    weight: np.ndarray,
    work: np.ndarray,
) -> None:
    """Fill `graph` from CSR rows, with an alias table for each user.

    `drawn` is float32 [edges]. `weight` and `work` are scratch, as long as the longest row.
    """
    nodes, slots, slot_chances, envelope = graph
    used = 0
    for row in range(len(starts) - 1):
        strong = 0
        for i in range(starts[row], starts[row + 1]):
            strong += drawn[i] >= STRONG
        next_strong, weak, rate = used, int(np.int64(0)), 0.0
        for i in range(starts[row], starts[row + 1]):
            if drawn[i] >= STRONG:
                at, next_strong = next_strong, next_strong + 1
                slots[at]["cut"] = np.float64(drawn[i]) * FULL
            elif drawn[i] > 0:
                at, p = used + strong + weak, np.float64(drawn[i])
                weight[weak] = _weight_of(p)
                rate, weak = rate + weight[weak], weak + 1
            else:
                continue
            slots[at]["target"] = targets[i]
            if len(envelope):
                envelope[at] = drawn[i]
                for topic in range(chances.shape[1]):
                    slot_chances[at, topic] = chances[i, topic]
        node = nodes[row]
        node["start"], node["strong"], node["rate"] = used, strong, rate
        node["quiet"] = math.exp(-np.float64(node["rate"]) / pieces(node["rate"]))
        _pair_aliases(slots[used + strong : used + strong + weak], weak / rate, weight, work)
        used += strong + weak
    nodes[-1]["start"] = used


@helper
def _weight_of(p: float) -> float:
    """Return -log(1 - p) of a weak edge to eight digits, by a series that is faster than log."""
    z = p / (2 - p)
    a, b = z * z, z * z * (z * z)
    low = (1 + a * (1 / 3)) + b * (1 / 5 + a * (1 / 7))
    high = (1 / 9 + a * (1 / 11)) + b * (1 / 13 + a * (1 / 15)) + b * b * (1 / 17 + a * (1 / 19))
    return 2 * z * (low + b * b * high)


@helper
def _pair_aliases(slots: np.ndarray, scale: float, weight: np.ndarray, work: np.ndarray) -> None:
    """Build an alias table by Vose's method, with light slots at the front of `work`."""
    light, heavy, count = 0, len(slots), len(slots)
    step = 2.0**32 / count  # of a cut, from one alias to the next
    for k in range(count):
        weight[k] *= scale
        slots[k]["cut"] = (k + 0.5) * step  # its own alias, until it is given another
        work[light] = work[heavy - 1] = k
        is_light = weight[k] < 1
        light += is_light
        heavy -= 1 - is_light
    while light > 0 and heavy < count:
        small, large = work[light - 1], work[heavy]
        # Kept clear of either end, lest a rounded cut name a neighbour of the alias.
        slots[small]["cut"] = large * step + min(max(weight[small] * step, 1.0), step - 0.5)
        weight[large] = (weight[large] + weight[small]) - 1
        is_light = weight[large] < 1
        work[light - 1] = large
        light -= 1 - is_light
        heavy += is_light
