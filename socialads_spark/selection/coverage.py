"""What one ad's seeds bring together by its rating, kept current as seeds come and go.

By sweeps, that is the sum of their means. On a sample, an RR set counts 1 less the product of
(1 - ctr) over the seeds in it. A place is a user's position in the rating.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from socialads_spark.jit.compiled import as_input, helper, kernel
from socialads_spark.selection.ordering import descending
from socialads_spark.selection.ratings import Rating

_TOTALS = np.dtype(
    [
        ("engagements", "f8"),
        ("seeds", "i8"),
        ("work", "i8"),  # members touched: a clock that runs alike on every machine
        ("unit", "f8"),
        ("cap", "i8"),
        ("large_weight", "f8"),
    ]
)
_SEED = np.dtype([("user", "u4"), ("gain", "f4")])
NO_RIVALS = np.empty(0, np.uint8)
LEAST_MISSED = 1e-200  # a product under this may have underflowed, and is formed again


class CoverageArrays(NamedTuple):
    """A rating and the state of its seeds, as kernels take them. `Sample` describes the index."""

    users: np.ndarray
    means: np.ndarray  # float32, [places]; with corrections. The next nine are of the sample
    alone: np.ndarray  # float32, [places]; the weight of the sets that hold this user only
    set_starts: np.ndarray
    members: np.ndarray
    place_starts: np.ndarray
    sets: np.ndarray
    ctr: np.ndarray  # float64, [places]
    reach: np.ndarray  # float64, [places]; the weight that the user would newly cover
    missed: np.ndarray  # float64, [sets]; weight x the chance that no unsure seed engages
    sure: np.ndarray  # int32, [sets]; seeds whose ctr is 1
    seeded: np.ndarray  # bool, [places]
    chosen: np.ndarray  # _SEED; it starts with the seeds, in the order of choice
    totals: np.ndarray  # _TOTALS, [1]
    taken: np.ndarray  # uint8; a bit for each seed of its exclusion group, which shares this array


class Coverage:
    def __init__(self, rating: Rating, taken: np.ndarray = NO_RIVALS) -> None:
        self.rating, sample = rating, rating.sample
        missed, alone = sample.weights(), sample.alone.astype(np.float32)
        if rating.unreached is not None:
            missed *= sample.products(rating.unreached)
            alone *= rating.unreached
        reach = np.empty(len(alone))
        sum_over_sets(sample.place_starts, sample.sets, missed, np.arange(len(alone)), reach)
        self.arrays = CoverageArrays(
            rating.users,
            rating.means.copy(),
            alone,
            sample.set_starts,
            sample.members,
            sample.place_starts,
            sample.sets,
            as_input(rating.ctr, np.float64),
            reach + alone,
            missed,
            np.zeros(len(missed), np.int32),
            np.zeros(len(rating.users), np.bool_),
            np.empty(max(sample.population, len(rating.users)), _SEED),  # unused pages are free
            np.array([(0, 0, 0, sample.unit, sample.cap, sample.large_weight)], _TOTALS),
            taken,
        )
        self._totals = self.arrays.totals[0]

    @property
    def engagements(self) -> float:
        return float(self._totals["engagements"])

    @property
    def work(self) -> int:
        return int(self._totals["work"])

    @property
    def count(self) -> int:
        return int(self._totals["seeds"])

    @property
    def seeds(self) -> np.ndarray:
        """The seeds in the order of choice."""
        return self.arrays.chosen["user"][: self.count].astype(np.int64)

    @property
    def steps(self) -> np.ndarray:
        """What each seed added to those before it, when it was chosen or last sorted."""
        return self.arrays.chosen["gain"][: self.count].copy()

    def sort(self) -> None:
        """Put the best seeds first, and make `steps` true of that order."""
        chosen = self.arrays.chosen[: self.count]
        chosen[:] = chosen[descending(chosen["gain"].clip(0))]
        if self.rating.sample.drawn:
            _rate_in_order(self.arrays)

    def gains(self, users: ArrayLike) -> np.ndarray:
        """Return the engagements that each would add: none if unlisted, a seed or a rival's."""
        gains = np.empty(np.size(users))
        _gains(self.arrays, _as_users(users), gains)
        return gains

    def losses(self) -> np.ndarray:
        """Return the engagements that dropping each seed would lose."""
        if not self.rating.sample.drawn:
            return self.steps.astype(np.float64)
        losses = np.zeros(self.count)
        _losses(self.arrays, losses)
        return losses

    def correct(self, corrections: np.ndarray) -> None:
        """Add to the rating of each seed."""
        chosen, off = self.arrays.chosen, np.flatnonzero(corrections)
        chosen["gain"][off] += corrections[off]
        self.arrays.means[self.rating.users.searchsorted(chosen["user"][off])] += corrections[off]
        self._totals["engagements"] += corrections.sum(dtype=np.float64)

    def add(self, users: ArrayLike) -> None:
        """Add users who are no seeds yet."""
        if self.count + np.size(users) > len(self.arrays.chosen):
            raise IndexError("a user would be a seed twice")
        _add_all(self.arrays, _as_users(users))

    def remove(self, users: ArrayLike) -> None:
        _remove_all(self.arrays, np.sort(_as_users(users)))

    def clear(self) -> None:
        """Remove all seeds."""
        if self.rating.sample.drawn or len(self.arrays.taken):
            self.remove(self.seeds)
        self.arrays.seeded[:] = False
        self._totals["seeds"] = self._totals["engagements"] = 0


def _as_users(users: ArrayLike) -> np.ndarray:
    return as_input(np.atleast_1d(users), np.int64)


@kernel
def sum_over_sets(
    starts: np.ndarray, sets: np.ndarray, value: np.ndarray, places: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` with the sum of `value`, [sets], over the sets of each of `places`."""
    for k in range(len(places)):
        total = 0.0
        for i in range(np.uint64(starts[places[k]]), np.uint64(starts[places[k] + 1])):
            total += value[sets[i]]
        out[k] = total


@helper
def place_of(users: np.ndarray, user: int) -> int:
    """Return a user's place among ascending users, or -1."""
    if user < len(users) and users[user] == user:  # as where every user has a place
        return user
    low, high = 0, len(users)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if users[middle] < user else (low, middle)
    return low if low < len(users) and users[low] == user else -1


@helper
def is_taken(coverage: CoverageArrays, user: int) -> bool:
    return len(coverage.taken) > 0 and coverage.taken[user >> 3] >> (user & 7) & 1 > 0


@helper
def _flip(coverage: CoverageArrays, user: int) -> None:
    if len(coverage.taken):
        coverage.taken[user >> 3] ^= 1 << (user & 7)


@helper
def gain_at(coverage: CoverageArrays, place: int) -> float:
    if place < 0 or coverage.seeded[place] or is_taken(coverage, np.int64(coverage.users[place])):
        return 0.0
    if not len(coverage.reach):
        return np.float64(coverage.means[place])
    unit = coverage.totals[0]["unit"]
    return coverage.means[place] + unit * coverage.ctr[place] * coverage.reach[place]


@helper
def add_seed(coverage: CoverageArrays, user: int, place: int) -> None:
    totals = coverage.totals[0]
    seed = coverage.chosen[totals["seeds"]]
    seed["user"], seed["gain"] = user, gain_at(coverage, place)
    totals["seeds"] += 1
    _flip(coverage, user)
    _toggle(coverage, place, np.int64(1), np.bool_(True))


@kernel
def _gains(coverage: CoverageArrays, users: np.ndarray, gains: np.ndarray) -> None:
    for k in range(len(users)):
        gains[k] = gain_at(coverage, place_of(coverage.users, users[k]))


@kernel
def _add_all(coverage: CoverageArrays, users: np.ndarray) -> None:
    for user in users:
        add_seed(coverage, user, place_of(coverage.users, user))


@kernel
def _remove_all(coverage: CoverageArrays, ascending: np.ndarray) -> None:
    totals, chosen, kept = coverage.totals[0], coverage.chosen, 0
    for k in range(totals["seeds"]):
        user = np.int64(chosen[k]["user"])
        if place_of(ascending, user) < 0:
            chosen[kept] = chosen[k]
            kept += 1
        else:
            _flip(coverage, user)
            _toggle(coverage, place_of(coverage.users, user), np.int64(-1), np.bool_(True))
    totals["seeds"] = kept


@kernel
def _losses(coverage: CoverageArrays, losses: np.ndarray) -> None:
    totals, starts, sets = coverage.totals[0], coverage.place_starts, coverage.sets
    for k in range(len(losses)):
        place = place_of(coverage.users, np.int64(coverage.chosen[k]["user"]))
        if place >= 0:
            ctr, weight = coverage.ctr[place], 0.0  # of its sets that the other seeds miss
            for i in range(np.uint64(starts[place]), np.uint64(starts[place + 1])):
                weight += coverage.missed[sets[i]] * (coverage.sure[sets[i]] == (ctr == 1))
            weight /= 1 - ctr if ctr < 1 else 1
            losses[k] = (
                totals["unit"] * ctr * (weight + coverage.alone[place]) + coverage.means[place]
            )
            totals["work"] += starts[place + 1] - starts[place]


@kernel
def _rate_in_order(coverage: CoverageArrays) -> None:
    """Take all seeds out and put them back, which leaves every `reach` as it is."""
    totals = coverage.totals[0]
    for sign in (-1, 1):
        for seed in coverage.chosen[: totals["seeds"]]:
            before, place = totals["engagements"], place_of(coverage.users, np.int64(seed["user"]))
            _toggle(coverage, place, sign, np.bool_(False))
            seed["gain"] = totals["engagements"] - before


@helper
def _toggle(coverage: CoverageArrays, place: int, sign: int, moves_reach: np.bool_) -> None:
    """Add a seed or take it out, which changes the `reach` of all who share a set with it."""
    if place < 0:
        return
    _, means, alone, set_starts, members, starts, sets, ctr, reach, missed, sure = coverage[:11]
    totals, coverage.seeded[place] = coverage.totals[0], sign > 0
    totals["engagements"] += sign * np.float64(means[place])
    if not len(reach):
        return
    covered, work = 0.0, 0
    for i in range(np.uint64(starts[place]), np.uint64(starts[place + 1])):
        number = sets[i]
        begin, end = np.uint64(set_starts[number]), np.uint64(set_starts[number + 1])
        before = missed[number] * (sure[number] == 0)
        if ctr[place] == 1:
            sure[number] += sign
        elif sign > 0:
            missed[number] *= 1 - ctr[place]
        elif missed[number] > LEAST_MISSED:
            missed[number] /= 1 - ctr[place]
        else:
            missed[number] = totals["large_weight"] if end - begin > totals["cap"] else 1.0
            for j in range(begin, end):
                if coverage.seeded[members[j]] and ctr[members[j]] < 1:
                    missed[number] *= 1 - ctr[members[j]]
        change = before - missed[number] * (sure[number] == 0)
        work += 4
        covered += change
        if change != 0 and moves_reach:
            work += int(np.int64(end - begin))
            for j in range(begin, end):
                reach[members[j]] -= change
    totals["engagements"] += totals["unit"] * (covered + sign * ctr[place] * alone[place])
    totals["work"] += work
