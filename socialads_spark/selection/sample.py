"""One ad's RR sets, indexed both ways.

Only the users in some set get a place, so an ad costs nothing for the rest. Sets of one member,
often half of all, are kept as a count.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from socialads_spark.diffusion.graph import accumulate
from socialads_spark.diffusion.rr_sets import RRSets
from socialads_spark.jit.compiled import as_input, kernel
from socialads_spark.jit.intrinsics import prefetch

# What selection holds in all for a member, a set of several, and a user with a place.
MEMBER_BYTES, SET_BYTES, PLACE_BYTES = 8, 20, 48
MOST_MEMBERS = 2**31  # an ad; offsets are 32 bits wide


@dataclass(frozen=True, eq=False)
class Sample:
    """RR sets with their members, and users with their sets."""

    population: int
    drawn: int  # sets, with the single and the cut ones
    cap: int  # sets larger than this were thinned
    cut: int
    users: np.ndarray  # uint32, [places], ascending
    alone: np.ndarray  # uint32, [places]; sets that hold this user only
    set_starts: np.ndarray  # uint32, [sets + 1]
    members: np.ndarray  # uint32; places, set after set
    place_starts: np.ndarray  # uint32, [places + 1]
    sets: np.ndarray  # uint32; sets, place after place

    @property
    def unit(self) -> float:
        """The engagements that one set stands for."""
        return self.population / max(self.drawn, 1)

    @functools.cached_property
    def large_weight(self) -> float:
        """The sets that each large one stands for."""
        kept = int((np.diff(self.set_starts) > self.cap).sum()) if self.cut else 0
        # Few binary digits keep sums of weights exact, so that a spent gain is exactly zero.
        return round(1024 * (kept + self.cut) / kept) / 1024 if kept else 1.0

    def weights(self) -> np.ndarray:
        return np.where(np.diff(self.set_starts) > self.cap, self.large_weight, 1.0)

    def products(self, chances: np.ndarray) -> np.ndarray:
        """Return, for each set, the product of its members' chances."""
        return np.multiply.reduceat(chances.astype(np.float32)[self.members], self.set_starts[:-1])


_NONE, _ZERO = np.empty(0, np.uint32), np.zeros(1, np.uint32)
NO_SETS = Sample(0, 0, 0, 0, _NONE, _NONE, _ZERO, _NONE, _ZERO, _NONE)


def index_sample(
    population: int, cap: int, blocks: Sequence[RRSets], earlier: Sample | None = None
) -> Sample:
    """Index `blocks`, after the sets of an earlier sample."""
    old_members, old_sets = (
        (len(earlier.members), len(earlier.set_starts) - 1) if earlier else (0, 0)
    )
    cut = sum(int((block.sizes == 0).sum()) for block in blocks) + (earlier.cut if earlier else 0)
    drawn = sum(len(block.sizes) for block in blocks) + (earlier.drawn if earlier else 0)
    several = [block.sizes[block.sizes > 1] for block in blocks]
    members = np.empty(old_members + sum(int(sizes.sum()) for sizes in several), np.uint32)
    set_starts = np.concatenate([np.zeros(old_sets + 1, np.uint32), *several])
    alone, degree = np.zeros(population, np.uint32), np.zeros(population, np.uint32)
    if earlier:
        _relabel(earlier.members, earlier.users, members)
        set_starts[1 : old_sets + 1] = np.diff(earlier.set_starts)
        alone[earlier.users], degree[earlier.users] = earlier.alone, np.diff(earlier.place_starts)
    np.cumsum(set_starts, out=set_starts)
    stored = old_members
    for block in blocks:
        sizes, found = (as_input(array, np.uint32) for array in block)
        is_alone = np.zeros(len(found) + 1, np.uint8)
        stored = _append(sizes, found, is_alone, stored, members, alone, degree)

    users = np.flatnonzero(alone | degree).astype(np.uint32)
    place_starts = np.zeros(len(users) + 2, np.uint32)
    place_starts[2:] = degree[users]
    if len(users) < population:
        degree[users] = np.arange(len(users))
        _relabel(members, degree, members)
    sets = np.empty(len(members), np.uint32)
    _invert(set_starts, members, place_starts, sets)
    index = (set_starts, members, place_starts[:-1], sets)
    return Sample(population, drawn, cap, cut, users, alone[users], *index)


@kernel
def _relabel(labels: np.ndarray, new_label: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(labels)):
        out[i] = new_label[labels[i]]


@kernel
def _append(
    sizes: np.ndarray,
    found: np.ndarray,
    is_alone: np.ndarray,
    stored: int,
    members: np.ndarray,
    alone: np.ndarray,
    degree: np.ndarray,
) -> int:
    """Copy the `found` members of all but single sets to `members`, and count them by user."""
    at = 0
    for size in sizes:
        is_alone[at] = size == 1
        at += size
    for i in range(len(found)):
        user = found[i]
        alone[user] += is_alone[i]
        degree[user] += 1 - is_alone[i]
        if stored < len(members):
            members[stored] = user
        stored += 1 - is_alone[i]
    return stored


@kernel
def _invert(
    set_starts: np.ndarray, members: np.ndarray, cursors: np.ndarray, sets: np.ndarray
) -> None:
    """Transpose the sets by a counting sort. `cursors` turns from counts into `place_starts`."""
    accumulate(cursors)
    number = 0
    for i in range(len(members)):
        if i + 32 < len(members):
            prefetch(cursors, members[i + 32] + 1)
            prefetch(sets, cursors[members[i + 16] + 1])
        number += i == set_starts[number + 1]
        sets[cursors[members[i] + 1]] = number
        cursors[members[i] + 1] += 1
