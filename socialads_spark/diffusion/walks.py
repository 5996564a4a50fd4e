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

# Each sweep raises the guess, and tight cycles inflate it most, so it is best a little short.
MOST_SWEEPS, ENOUGH = 6, 0.75
LEAST_MISSED = 1e-3  # of a user who is no sure seed, so that a walk can divide by it
FIRST_WALKS, FIRST_SHARE = 1 << 13, 1 / 8  # enough to tell their cost, and the most work for that
EXTRA_WALKS = 1.1  # aiming high makes a further round rare, and with it the bias of stopping


class Walked(NamedTuple):
    mean: float
    stderr: float
    cost: float  # the users to visit for a standard error of 1


def estimate_by_walks(
    turned: Graph,
    seeds: np.ndarray,
    ctr: np.ndarray,
    expected: float,
    stderr: float,
    most_work: float,
    state: np.uint64,
) -> Walked:
    """Measure a spread of about `expected` to `stderr`, unless that takes over `most_work`."""
    if len(turned.envelope) or seeds.max(initial=0) >= turned.users:
        raise IndexError("these seeds or chances are of another graph")
    # For each user, the chance of no engagement: of its own accord, as guessed, and as that guess
    # for its parents implies.
    users, missed = turned.users, np.ones((turned.users, 4), np.float32)
    missed[seeds, :2] = 1 - ctr[:, None]
    chances = edge_chances(turned, np.arange(users))
    for _ in range(MOST_SWEEPS):
        if (guess := _sweep(turned, chances, missed, 1)) >= ENOUGH * expected:
            break
    _sweep(turned, chances, missed, 2)
    sums, stamps, queue = np.zeros(4), np.zeros((users, 2), np.int64), np.empty(users, np.uint32)
    wanted, limit = FIRST_WALKS, FIRST_SHARE * most_work
    while True:
        state = np.uint64(_walk(turned, missed, stamps, queue, wanted, limit, state, sums))
        walks, work, total, squares = sums.tolist()
        seen = users**2 * (squares / walks - (total / walks) ** 2)
        variance = max(seen, users**2 / walks)  # as if the next walk were wholly wrong
        wanted, limit = int(EXTRA_WALKS * variance / stderr**2), work + most_work
        if variance <= walks * stderr**2 or (wanted / walks - 1) * work > most_work:
            mean = guess - users * total / walks
            return Walked(mean, math.sqrt(variance / walks), seen * work / walks)


@kernel
def _sweep(turned: Graph, chances: np.ndarray, missed: np.ndarray, column: int) -> float:
    """Set a column of `missed`, float32 [users, 4], by a step of loopy belief propagation.

    It returns the spread that the column stands for.
    """
    (nodes, slots, _, _), spread = turned, 0.0
    for user in range(len(missed)):
        left = np.float64(missed[user, 0])
        for i in slots_of(nodes, user):
            prefetch(missed, target_ahead(slots, i) * np.uint64(4))
            left *= 1 - chances[i] * (1 - missed[slots[i]["target"], 1])
        missed[user, column] = max(left, LEAST_MISSED) if column == 1 and missed[user, 0] else left
        spread += 1.0 - missed[user, column]
    return spread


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
