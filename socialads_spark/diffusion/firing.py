"""Drawing the live edges of many visits at once, for both directions of travel.

A visit is `lane << 32 | user`, where the lane tells apart the traversals that run side by side.
Each step is a short loop with hardly a branch, and prefetches what the next loop reads, so the
processor waits for many cache misses together and not for one after another.
"""

import math
from typing import NamedTuple

import numpy as np

from socialads_spark.diffusion.graph import (
    FULL,
    LANES,
    PIECE_RATE,
    Graph,
    mixed_chance,
    pieces,
    with_appeal,
)
from socialads_spark.diffusion.streams import HALF, LOW, STEP, mix, uniform
from socialads_spark.jit.compiled import allocating_helper, helper
from socialads_spark.jit.intrinsics import prefetch

BATCH = 512  # visits expanded together: their prefetched lines must stay in the cache
ONE, LAST_LANE = np.uint64(1), np.uint64(LANES - 1)
MISSED = np.uint64(1 << 32)  # added to the slot of a draw that does not fire


class Spreading(NamedTuple):
    """A graph and an ad's view of it, as kernels take them."""

    graph: Graph
    weights: np.ndarray  # float32, [topics]
    appeals: np.ndarray  # as `AdView.lanes` gives them


class Draws(NamedTuple):
    """The edges that a batch of visits drew."""

    sources: np.ndarray  # uint64; the visit that made each draw
    picks: np.ndarray  # uint64; `slot << 32 | coin`, then a slot, then the visit it leads to


@allocating_helper
def with_room(array: np.ndarray, needed: int) -> np.ndarray:
    """Return a larger copy of `array`."""
    larger = np.empty(max(needed, 2 * len(array)), array.dtype)
    for i in range(len(array)):
        larger[i] = array[i]
    return larger


@helper
def poisson_count(
    rate: float, quiet: float, chance: float, state: np.uint64
) -> tuple[int, np.uint64]:
    """Invert the distribution at `chance`; further pieces of a large rate draw their own."""
    count, parts = 0, pieces(rate)
    mean = rate / parts
    for part in range(parts):
        if part:
            state += STEP
            chance = uniform(state)
        k, term = 0, quiet
        # Rounding can leave the terms' sum a hair under 1, so the tail needs an end of its own.
        while chance >= term and (k < mean or term > 1e-9):
            chance -= term
            k += 1
            term *= mean / k
        count += k
    return count, state


@helper
def lane_of(visit: np.uint64) -> np.uint64:
    return (visit >> HALF) & LAST_LANE


@helper
def _poisson_terms(nodes: np.ndarray, appeals: np.ndarray, visit: np.uint64) -> tuple[float, float]:
    """Return the mean of a visit's Poisson count, and the chance that one piece of it is zero."""
    node = nodes[visit & LOW]
    if not len(appeals):
        return np.float64(node["rate"]), np.float64(node["quiet"])
    rate = node["rate"] * appeals[lane_of(visit), 0]
    return rate, math.exp(-rate / pieces(rate))


@helper
def count_draws(
    spreading: Spreading, visits: np.ndarray, counts: np.ndarray, state: np.uint64
) -> tuple[int, np.uint64]:
    """Fill `counts[:BATCH]` with the slots that each visit draws, and return their sum.

    The rest of `counts` is scratch: it lists the few visits that draw more than three weak edges.
    """
    nodes, total, listed, start = spreading.graph.nodes, 0, np.uint64(BATCH), state
    for i in range(np.uint64(len(visits))):
        node = nodes[visits[i] & LOW]
        rate, none = _poisson_terms(nodes, spreading.appeals, visits[i])
        state += STEP
        chance = uniform(state)
        one = none * rate
        two = one * (rate * 0.5)
        three = two * (rate * (1 / 3))
        count = (chance >= none) + (chance >= none + one) + (chance >= none + one + two)
        counts[i] = count + node["strong"]
        total += count + node["strong"]
        counts[listed] = i
        listed += np.uint64((chance >= none + one + two + three) | (rate >= PIECE_RATE))
    for entry in range(np.uint64(BATCH), listed):
        at = np.uint64(counts[entry])
        node = nodes[visits[at] & LOW]
        chance = uniform(start + STEP * (at + ONE))
        rate, none = _poisson_terms(nodes, spreading.appeals, visits[at])
        count, state = poisson_count(rate, none, chance, state)
        total += count + node["strong"] - counts[at]
        counts[at] = count + node["strong"]
    return total, state


@helper
def pick_edges(
    spreading: Spreading, visits: np.ndarray, counts: np.ndarray, draws: Draws, state: np.uint64
) -> np.uint64:
    """Fill `draws`, with room for four more than `counts` add up to, with the edges drawn.

    A draw that does not fire leads back to its own visit.
    """
    (nodes, slots, _, envelope), (sources, picks) = spreading.graph, draws
    total, key = np.uint64(0), mix(~state)
    for i in range(np.uint64(len(visits))):
        count, k = np.uint64(counts[i]), np.uint64(0)
        while True:  # four at a time: most counts are small, and writing too many saves a branch
            for ahead in range(np.uint64(4)):
                picks[total + k + ahead] = (i << HALF) + k + ahead
            k += np.uint64(4)
            if k >= count:
                break
        total += count
    for j in range(total):
        sources[j], state = visits[picks[j] >> HALF], state + STEP
        k = picks[j] & LOW
        picks[j] = pick = pick_slot(nodes, sources[j] & LOW, k, mix(state))
        prefetch(slots, pick >> HALF)
        if len(spreading.appeals) and k < nodes[sources[j] & LOW]["strong"]:
            picks[j] = _bent(pick, spreading.appeals, lane_of(sources[j]))
    for j in range(total):
        picks[j] = fired_slot(nodes, slots, sources[j] & LOW, picks[j])
        prefetch(slots, picks[j] & LOW)
    if len(envelope):
        _keep_by_topics(spreading, draws, total, key)
    for j in range(total):
        user = sources[j] & LOW if picks[j] >= MISSED else np.uint64(slots[picks[j]]["target"])
        prefetch(nodes, user)
        picks[j] = (sources[j] & ~LOW) | user
    return state


@helper
def pick_slot(nodes: np.ndarray, user: np.uint64, draw: np.uint64, bits: np.uint64) -> np.uint64:
    """Return a user's draw as `slot << 32 | coin`. The first draws are of its strong edges."""
    start, strong = np.uint64(nodes[user]["start"]), np.uint64(nodes[user]["strong"])
    weak = np.uint64(nodes[user + ONE]["start"]) - start - strong
    is_weak = np.uint64(0) - np.uint64(draw >= strong)
    slot = start + min(draw, strong) + ((((bits >> HALF) * weak) >> HALF) & is_weak)
    return (slot << HALF) | (bits & np.uint64(FULL))


@helper
def fired_slot(nodes: np.ndarray, slots: np.ndarray, user: np.uint64, pick: np.uint64) -> np.uint64:
    """Return the slot that a pick leads to: its own, its alias, or its own plus MISSED."""
    slot, begin = pick >> HALF, np.uint64(nodes[user]["start"]) + nodes[user]["strong"]
    cut = np.uint64(slots[slot]["cut"])
    if slot < begin:
        return slot + MISSED * np.uint64(pick & LOW > cut)
    cut *= nodes[user + ONE]["start"] - begin
    is_aliased = np.uint64(0) - np.uint64(pick & LOW > cut & LOW)
    return slot ^ ((slot ^ (begin + (cut >> HALF))) & is_aliased)


@helper
def _bent(pick: np.uint64, appeals: np.ndarray, lane: np.uint64) -> np.uint64:
    """Change a strong edge's coin, so that it fires with its chance at the lane's appeal."""
    coin = (pick & LOW) / FULL
    bent = np.uint64(FULL * (1 - (1 - coin) ** (1 / appeals[lane, 0])))
    return (pick & ~LOW) | (bent if coin <= appeals[lane, 1] else LOW)


@helper
def _keep_by_topics(spreading: Spreading, draws: Draws, count: np.uint64, key: np.uint64) -> None:
    """Let each edge that was drawn at an envelope miss, unless the ad keeps it.

    An edge that one visit picked twice is kept by the same lot, as it gets one chance only.
    """
    (_, _, chances, envelope), weights, appeals = spreading
    (sources, picks), topics = draws, np.uint64(len(weights))
    for j in range(count):
        slot = picks[j] & LOW
        prefetch(envelope, slot)
        prefetch(chances, slot * topics)
        prefetch(chances, slot * topics + topics - ONE)
    for j in range(count):
        slot, lane = picks[j] & LOW, lane_of(sources[j])
        drawn = with_appeal(envelope[slot], appeals, lane)
        chance = with_appeal(mixed_chance(chances, weights, slot), appeals, lane)
        lot = uniform(mix(key + sources[j]) + STEP * slot)
        picks[j] |= MISSED * np.uint64(lot * drawn >= chance)
