"""Estimating a spread from the users' side, which is far cheaper where it reaches many of them.

Sweeps give each user's chance of engaging as if no two paths to it met. A walk back from a random
root, which stops once it is sure of a seed, then measures only what that got wrong: any guess
leaves the estimate unbiased, and a walk that meets no user twice adds no variance.
"""

import math
from typing import NamedTuple

import numpy as np

from socialads_spark.compiled import kernel, prefetch
from socialads_spark.diffusion.branching import slots_of, target_ahead
from socialads_spark.diffusion.firing import MISSED, fired_slot, pick_slot, poisson_count
from socialads_spark.diffusion.graph import Graph, edge_chances
from socialads_spark.diffusion.streams import HALF, LOW, STEP, mix, uniform

SWEEPS = 3  # more would let tight cycles inflate their users
LEAST_MISSED = 1e-3  # of a user who is no sure seed, so that a walk can divide by it
FIRST_WALKS = 1 << 13  # enough to tell their variance
EXTRA_WALKS = 1.1  # aiming high makes a further round rare, and with it the bias of stopping


class Estimate(NamedTuple):
    mean: float
    stderr: float


def estimate_by_walks(
    turned: Graph,
    seeds: np.ndarray,
    ctr: np.ndarray,
    stderr: float,
    most_work: float,
    state: np.uint64,
) -> Estimate | None:
    """Return the seeds' spread, or None if that error takes over `most_work` users visited."""
    if len(turned.envelope) or seeds.max(initial=0) >= turned.users:
        raise IndexError("these seeds or chances are of another graph")
    # For each user, the chance of no engagement: of its own accord, as guessed, and as that guess
    # for its parents implies.
    missed = np.ones((turned.users, 4), np.float32)
    missed[seeds, :2] = 1 - ctr[:, None]
    chances = edge_chances(turned, np.arange(turned.users))
    for sweep in range(SWEEPS + 1):
        _sweep(turned, chances, missed, 1 if sweep < SWEEPS else 2)
    guess = turned.users - float(missed[:, 1].sum(dtype=np.float64))
    sums, stamps = np.zeros(4), np.zeros((turned.users, 2), np.int64)
    wanted, queue = FIRST_WALKS, np.empty(turned.users, np.uint32)
    while True:
        state = np.uint64(_walk(turned, missed, stamps, queue, wanted, most_work / 2, state, sums))
        walks, work, total, squares = sums.tolist()
        variance = turned.users**2 * max(squares / walks - (total / walks) ** 2, 1 / walks)
        if variance <= walks * stderr**2:
            return Estimate(guess - turned.users * total / walks, math.sqrt(variance / walks))
        wanted = int(EXTRA_WALKS * variance / stderr**2)
        if wanted * work / walks > most_work or work > most_work / 2:
            return None


@kernel
def _sweep(turned: Graph, chances: np.ndarray, missed: np.ndarray, column: int) -> None:
    """Set a column of `missed`, float32 [users, 4], by a step of loopy belief propagation."""
    nodes, slots, _, _ = turned
    for user in range(len(missed)):
        left = np.float64(missed[user, 0])
        for i in slots_of(nodes, user):
            prefetch(missed, target_ahead(slots, i) * np.uint64(4))
            left *= 1 - chances[i] * (1 - missed[slots[i]["target"], 1])
        missed[user, column] = max(left, LEAST_MISSED) if column == 1 and missed[user, 0] else left


@kernel
def _walk(
    turned: Graph,
    missed: np.ndarray,
    stamps: np.ndarray,
    queue: np.ndarray,
    walks: int,
    most_work: float,
    state: np.uint64,
    sums: np.ndarray,
) -> np.uint64:
    """Add breadth-first walks to `sums`: their number, work, errors and squared errors.

    `stamps`, int64 [users, 2], has the last walk and the last visit that met each user.
    """
    nodes, slots, _, _ = turned
    walk, work = int(sums[0]), int(sums[1])
    while walk < walks and work <= most_work:
        walk += 1
        state += STEP
        queue[0] = root = ((mix(state) >> HALF) * np.uint64(len(missed))) >> HALF
        stamps[root, 0], head, tail = walk, 0, 1
        waiting, error = np.float64(missed[root, 1]), 0.0  # the chance that all waiting users miss
        while head < tail and waiting > 0:
            user = np.uint64(queue[head])
            head, work = head + 1, work + 1
            others = waiting / missed[user, 1]
            error += others * missed[user, 2] - waiting
            waiting, again = others * missed[user, 0], 1.0
            node, state = nodes[user], state + STEP
            rate, quiet = np.float64(node["rate"]), np.float64(node["quiet"])
            weak, state = poisson_count(rate, quiet, uniform(state), state)
            for draw in range(np.uint64(weak + node["strong"])):
                state += STEP
                slot = fired_slot(nodes, slots, user, pick_slot(nodes, user, draw, mix(state)))
                parent = np.uint64(slots[slot & LOW]["target"])
                if slot < MISSED and stamps[parent, 1] != work:
                    stamps[parent, 1] = work
                    if stamps[parent, 0] == walk:
                        again *= missed[parent, 1]
                    else:
                        prefetch(nodes, parent)
                        stamps[parent, 0], queue[tail] = walk, parent
                        waiting, tail = waiting * missed[parent, 1], tail + 1
            error += waiting * (1 - again)  # the guess took those met again for fresh chances
        sums[2], sums[3] = sums[2] + error, sums[3] + error * error
    sums[0], sums[1] = walk, work
    return state
