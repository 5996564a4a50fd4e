"""Estimating a spread from the users' side, which is far cheaper where it reaches many of them.

Sweeps guess each user's chance of engaging as if no two paths to it met. A walk back from a random
root, which is an RR set, then measures only what that got wrong: any guess leaves the estimate
unbiased, and a walk that meets no user twice adds no variance.
"""

import math
from typing import NamedTuple

import numpy as np

from socialads_spark.diffusion.branching import slots_of, target_ahead
from socialads_spark.diffusion.graph import AdView, Graph, edge_chances
from socialads_spark.diffusion.rr_sets import Guess, sample_rr_sets
from socialads_spark.diffusion.streams import Name, stream
from socialads_spark.jit.compiled import kernel
from socialads_spark.jit.intrinsics import prefetch

# Each sweep raises the guess, and tight cycles inflate it most, so it is best a little short.
ENOUGH, STALLED = 0.75, 1.01
LEAST_MISSED = 1e-3  # of a user who is no sure seed, so that the guess has a logarithm
FEWEST_WALKS, FIRST_SHARE = 1 << 13, 1 / 8  # enough to tell their cost, and the most work for that
EDGES_A_VISIT = 3  # for so many edges, the sweeps together cost as much as visiting one user
BLOCK_WORK = 1 << 20  # users visited in one call, whose sets are held until it returns
EXTRA_WALKS = 1.1  # aiming high makes a further round rare, and with it the bias of stopping


class Walked(NamedTuple):
    mean: float
    stderr: float
    cost: float  # the users to visit for a standard error of 1


def estimate_by_walks(
    turned: Graph,
    view: AdView,
    seeds: np.ndarray,
    ctr: np.ndarray,
    expected: float,
    stderr: float,
    finest: float,
    most_work: float,
    name: Name,
) -> Walked:
    """Measure a spread of about `expected` to `stderr`, unless that takes over `most_work`.

    Walks go on towards the `finest` error while they cost less than sweeping again would.
    """
    users, (missed, guessed) = turned.users, _guess(turned, view, seeds, ctr, expected)
    walks, work, total, squares = 0, 0, 0.0, 0.0
    count, wanted = 16, float(FEWEST_WALKS)  # a few first, as they may go viral
    while True:
        guess, state = Guess(missed, *np.zeros((2, count))), stream(*name, walks)
        sets = sample_rr_sets(turned, walks, count, state, stream(*name), view=view, guess=guess)
        work += len(sets.members)
        walks, total = walks + count, total + float(guess.errors.sum())
        squares += float(np.square(guess.errors).sum())
        seen = users**2 * (squares / walks - (total / walks) ** 2)
        variance = max(seen, users**2 / walks)  # as if the next walk were wholly wrong
        if walks >= wanted or work > FIRST_SHARE * most_work:
            needed, cheap = variance / stderr**2, walks / work * turned.edges / EDGES_A_VISIT
            wanted = max(needed, min(variance / finest**2, cheap))
            if wanted <= walks or (needed / walks - 1) * work > most_work:
                mean = guessed - users * total / walks
                return Walked(mean, math.sqrt(variance / walks), seen * work / walks)
            wanted *= EXTRA_WALKS
        count = math.ceil(min(wanted - walks, walks * min(BLOCK_WORK / work, 32)))


def _guess(
    turned: Graph, view: AdView, seeds: np.ndarray, ctr: np.ndarray, expected: float
) -> tuple[np.ndarray, float]:
    """Return `Guess.missed`, and the spread that it stands for."""
    missed = np.ones((turned.users, 4), np.float32)
    missed[seeds, :2] = 1 - ctr[:, None]
    chances, before = edge_chances(turned, np.arange(turned.users), view), 0.0
    while STALLED * before < (spread := _sweep(turned, chances, missed, 1)) < ENOUGH * expected:
        before = spread
    _sweep(turned, chances, missed, 2)
    return missed, spread


@kernel
def _sweep(turned: Graph, chances: np.ndarray, missed: np.ndarray, column: int) -> float:
    """Set a column of `Guess.missed` by a step of loopy belief propagation; 2 sets the last too.

    It returns the spread that the column stands for.
    """
    (nodes, slots, _, _), spread = turned, 0.0
    for user in range(len(missed)):
        left = np.float64(missed[user, 0])
        for i in slots_of(nodes, user):
            prefetch(missed, target_ahead(slots, i) * np.uint64(4))
            left *= 1 - chances[i] * (1 - missed[slots[i]["target"], 1])
        missed[user, column] = max(left, LEAST_MISSED) if column == 1 and missed[user, 0] else left
        missed[user, 3] = math.log(missed[user, 1]) if column == 2 else 0.0
        spread += 1.0 - missed[user, column]
    return spread
