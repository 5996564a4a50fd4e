"""What each user's cascade brings, by sweeps over the edges and with no sampling.

A sweep takes a cascade for a branching process: a user brings itself, and what its followers
bring times their chances. That is exact on a tree, and too high where paths meet. The commonest
meeting, an edge that leads straight back, is allowed for.

A large graph is swept in blocks of users, side by side. A block sees its own new figures, as in a
Gauss-Seidel iteration, and the other blocks' from the sweep before. The graph alone sets the
blocks, so the number of workers changes nothing. In the kernels, `p` is a float32 for each edge
of the block that starts at the user `first`.
"""

import bisect
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from socialads_spark.diffusion.graph import AdView, Graph, edge_chances
from socialads_spark.diffusion.streams import HALF, LOW
from socialads_spark.jit.compiled import as_read_only, helper, kernel
from socialads_spark.jit.intrinsics import VECTOR, lessen, prefetch

MOST_SWEEPS = 12  # more would follow longer paths, but let tight cycles inflate their users
SETTLED = 0.002  # sweeps end once the next would change the total by less than this share
LIKELY_PARENT = 0.05  # edges that fire less often than this seldom close a loop
BLOCK_EDGES = 1 << 23  # a block's arrays then take about 100 MB
SCALES = VECTOR  # that are worked on at once
PULL_UNIT = 2.0**14  # sums of chances are kept as whole numbers, which add up alike in any order

Hold = Callable[[np.ndarray], ArrayLike]  # keeps an array where `np.asarray` finds it in any step
Step = Callable[[Graph, Hold], Any]
_Returns = list[tuple[ArrayLike, ArrayLike]]  # the last two results of each `_find_returns`


class Workers(NamedTuple):
    """Those who run steps on a graph."""

    users: int
    edges: int
    width: int  # steps that run at once
    run: Callable[[list[Step]], Iterable[Any]]
    release: Callable[[ArrayLike], None] = lambda array: None  # undoes a step's `Hold`


def in_process(graph: Graph, hold: Hold = np.asarray) -> Workers:
    return Workers(graph.users, graph.edges, 1, lambda steps: [step(graph, hold) for step in steps])


class _Block(NamedTuple):
    number: int
    users: range
    chances: ArrayLike
    onward: ArrayLike  # the chances, less the share of times that an edge leads back


class _Rule(NamedTuple):
    """The kernels of one kind of sweep, and what they are given."""

    update: Callable[..., None]
    finish: Callable[..., None]
    start: tuple[float, ...]  # each user's figures before the first sweep
    terms: np.ndarray


class Branching:
    """One ad's chances at its median appeal, ready for sweeps. Results come a block at a time."""

    def __init__(self, workers: Workers, view: AdView) -> None:
        self._run, self._release, self._engaged = workers.run, workers.release, view.engaged
        count = max(1, -(-workers.edges // BLOCK_EDGES))
        shares = np.array_split(np.arange(count), min(workers.width, count))
        found = list(self._run([partial(_find_returns, view, share, count) for share in shares]))
        self._shares = [blocks for blocks, *_ in found]
        self._returns = [(pull, pairs) for _, pull, pairs in found]  # the first sweep uses them up

    def release(self, arrays: Iterable[ArrayLike]) -> None:
        for array in arrays:
            self._release(array)

    def close(self) -> None:
        self.release(array for share in self._shares for block in share for array in block[2:])

    def means(
        self, ceiling: float, unreached: ArrayLike | None = None, sweeps: int = MOST_SWEEPS
    ) -> tuple[list, list]:
        """Return what reaching each user brings, and the sum of that over its edges' chances.

        Cycles would make a mean grow for ever, so it levels off at `ceiling`. A user counts only
        with the chance that it is `unreached` otherwise.
        """
        rule = _Rule(_sweep_means, _sum_onward, (1,), np.array([ceiling], np.float64))
        return self._settle(rule, unreached, sweeps)

    def certainty_equivalents(self, scales: np.ndarray) -> list:
        """Return -s log E[exp(-size / s)] of each user's cascade, for some fours of scales s.

        It is the mean less variance / 2s where cascades are small beside s. Unlike those two, it
        stays finite where they can go viral.
        """
        rates = 1 / np.asarray(scales, np.float64).reshape(-1, SCALES).ravel()
        terms = np.array([rates, [math.exp(-rate) for rate in rates], rates])
        rule = _Rule(_sweep_transform, _seed_equivalents, (0,) * len(rates), terms)
        lost, equivalents = self._settle(rule, None, MOST_SWEEPS)
        self.release(lost)
        return equivalents

    def _settle(self, rule: _Rule, unreached: ArrayLike | None, sweeps: int) -> tuple[list, list]:
        def step(is_last: bool) -> list[tuple[ArrayLike, float, float]]:
            terms = (self._returns, rule, is_last, self._engaged, unreached, state)
            swept = list(self._run([partial(_sweep, share, *terms) for share in self._shares]))
            self.release(itertools.chain(*self._returns))
            self._shares, self._returns = [blocks for blocks, _ in swept], []
            return [outcome for _, outcomes in swept for outcome in outcomes]

        state, change = list[ArrayLike](), 0.0
        for _ in range(sweeps):
            figures, changes, totals = zip(*step(is_last=False), strict=True)
            self.release(state)
            state, before, change = list(figures), change, math.fsum(changes)
            if change**2 <= SETTLED * math.fsum(totals) * max(before, change):  # they fall evenly
                break
        return state, [figures for figures, *_ in step(is_last=True)]


def joined(blocks: Sequence[ArrayLike]) -> np.ndarray:
    return np.concatenate([np.asarray(block) for block in blocks])


def _is_in(users: range, engaged: np.ndarray) -> np.ndarray:
    is_in = np.ones(len(users), np.float32)
    is_in[engaged[(engaged >= users.start) & (engaged < users.stop)] - users.start] = 0
    return is_in


def _find_returns(
    view: AdView, numbers: np.ndarray, count: int, graph: Graph, hold: Hold
) -> tuple[list[_Block], ArrayLike, ArrayLike]:
    """Return some blocks, the pull of their edges on each user, and the edges that lead back."""
    starts, pull, blocks, returns = graph.nodes["start"], np.zeros(graph.users, np.uint32), [], []
    for number in numbers.tolist():
        first, end = (
            bisect.bisect_left(starts, graph.edges * (number + k) // count) for k in (0, 1)
        )
        users = range(first, end if number + 1 < count else graph.users)
        p = edge_chances(graph, np.arange(users.start, users.stop), view)
        pairs = np.empty(len(p) + 1, np.uint64)
        found = _pull_and_return(graph, first, p, _is_in(users, view.engaged), pull, pairs)
        returns.append(pairs[:found].copy())
        blocks.append(_Block(number, users, held := hold(p), held))
    return blocks, hold(pull), hold(np.sort(np.concatenate(returns)))


def _discount(blocks: list[_Block], returns: _Returns, graph: Graph, hold: Hold) -> list[_Block]:
    """Lower each edge's chance by the share of times that its target was its user's prompter."""
    discounted = []
    for number, users, chances, _ in blocks:
        starts, onward = graph.nodes["start"][users.start : users.stop + 1], np.array(chances)
        pull: Any = sum(np.asarray(pull)[users.start : users.stop] for pull, _ in returns)
        ends = np.ascontiguousarray(starts[1:])
        for pairs in (np.asarray(pairs) for _, pairs in returns):
            pairs = pairs[slice(*pairs.searchsorted(starts[[0, -1]].astype(np.uint64) << HALF))]
            back = (pairs >> HALF).astype(np.uint32)
            pulls = np.maximum(pull[ends.searchsorted(back, "right")], pairs & LOW)
            onward[back - starts[0]] *= 1 - (pairs & LOW) / pulls
        discounted.append(_Block(number, users, chances, hold(onward)))
    return discounted


def _sweep(
    blocks: list[_Block],
    returns: _Returns,
    rule: _Rule,
    is_last: bool,
    engaged: np.ndarray,
    unreached: ArrayLike | None,
    before: list[ArrayLike],
    graph: Graph,
    hold: Hold,
) -> tuple[list[_Block], list[tuple[ArrayLike, float, float]]]:
    """Return the blocks, and each one's new figures, the sum of their changes and their sum."""
    blocks = _discount(blocks, returns, graph, hold) if returns else blocks
    state = (
        joined(before) if before else np.tile(np.array(rule.start, np.float32), (graph.users, 1))
    )
    outcomes, terms = [], rule.terms.copy()
    for number, users, chances, onward in blocks:
        rows, p = slice(users.start, users.stop), as_read_only(chances if is_last else onward)
        if is_last:
            rule.finish(graph, users.start, p, terms, state, new := np.empty_like(state[rows]))
        else:
            counts = _is_in(users, engaged)
            counts *= 1 if unreached is None else np.asarray(unreached)[rows]
            rule.update(graph, users.start, p, terms, state, counts)
            new, state[rows] = state[rows].copy(), before[number] if before else rule.start
        change = np.abs(new[:, -1] - state[rows, -1]).sum(dtype=float)
        outcomes.append((hold(new), change, new[:, -1].sum(dtype=float)))
    return blocks, outcomes


@helper
def slots_of(nodes: np.ndarray, user: int) -> range:
    return range(np.uint64(nodes[user]["start"]), np.uint64(nodes[user + 1]["start"]))


@helper
def target_ahead(slots: np.ndarray, slot: np.uint64) -> np.uint64:
    """Return the target of an edge that a sweep will come to soon."""
    return np.uint64(slots[min(slot + np.uint64(24), np.uint64(len(slots) - 1))]["target"])


@helper
def _slot_of(slots: np.ndarray, begin: int, end: int, target: int) -> int:
    low, high = begin, end
    while low < high:
        middle = (low + high) >> 1
        is_before = slots[middle]["target"] < target
        low, high = (middle + 1, high) if is_before else (low, middle)
    return low if low < end and slots[low]["target"] == target else -1


@kernel
def _pull_and_return(
    graph: Graph, first: int, p: np.ndarray, is_in: np.ndarray, pull: np.ndarray, pairs: np.ndarray
) -> int:
    """Add `p` to each target's `pull`, and count the likely edges that have an edge back.

    `pairs` lists those as `slot of the edge back << 32 | pull`, and first as `user << 32 | slot`.
    """
    (nodes, slots, _, _), likely, found = graph, 0, 0
    base = np.uint64(nodes[first]["start"])
    for user in range(first, first + len(is_in)):
        for i in slots_of(nodes, user):
            prefetch(pull, target_ahead(slots, i))
            chance = p[i - base] * is_in[user - first]
            pull[slots[i]["target"]] += np.uint32(chance * PULL_UNIT + 0.5)
            pairs[likely] = np.uint64(user) << HALF | i
            likely += chance > LIKELY_PARENT
    for k in range(likely):
        if k + 16 < likely:
            prefetch(nodes, slots[pairs[k + 16] & LOW]["target"])
            prefetch(slots, nodes[slots[pairs[k + 8] & LOW]["target"]]["start"])
        user, i = int(np.int64(pairs[k] >> HALF)), pairs[k] & LOW
        follower = np.int64(slots[i]["target"])
        begin, end = np.int64(nodes[follower]["start"]), np.int64(nodes[follower + 1]["start"])
        middle = begin + nodes[follower]["strong"]
        back = max(_slot_of(slots, begin, middle, user), _slot_of(slots, middle, end, user))
        pairs[found] = np.uint64(back) << HALF | np.uint64(p[i - base] * PULL_UNIT + 0.5)
        found += back >= 0
    return found


@kernel
def _sweep_means(
    graph: Graph,
    first: int,
    p: np.ndarray,
    terms: np.ndarray,
    worth: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Update each user's `worth`, [users, 1], from its followers'. `terms` has the ceiling."""
    for user in range(first, first + len(counts)):
        onward = _onward(graph, first, p, worth, user)
        worth[user, 0] = counts[user - first] * (1 + onward / (1 + onward / terms[0]))


@kernel
def _sum_onward(
    graph: Graph, first: int, p: np.ndarray, _: np.ndarray, worth: np.ndarray, sums: np.ndarray
) -> None:
    for user in range(first, first + len(sums)):
        sums[user - first, 0] = _onward(graph, first, p, worth, user)


@helper
def _onward(graph: Graph, first: int, p: np.ndarray, worth: np.ndarray, user: int) -> float:
    (nodes, slots, _, _), total = graph, 0.0
    base = np.uint64(nodes[first]["start"])
    for i in slots_of(nodes, user):
        prefetch(worth, target_ahead(slots, i))
        total += np.float64(p[i - base]) * worth[slots[i]["target"], 0]
    return total


@helper
def _transform(
    graph: Graph, first: int, p: np.ndarray, lost: np.ndarray, user: int, followers: np.ndarray
) -> None:
    """Set `followers` to E[exp(-size / s)] of what a user's followers bring, at each scale."""
    slots, scales = graph.slots, np.uint64(len(followers))
    base = np.uint64(graph.nodes[first]["start"])
    for k in range(scales):
        followers[k] = 1
    for i in slots_of(graph.nodes, user):
        prefetch(lost, target_ahead(slots, i) * scales)
        row, chance = slots[i]["target"] * scales, np.float64(p[i - base])
        for k in range(np.uint64(0), scales, np.uint64(SCALES)):
            lessen(followers, k, lost, row + k, chance)


@kernel
def _sweep_transform(
    graph: Graph, first: int, p: np.ndarray, terms: np.ndarray, lost: np.ndarray, counts: np.ndarray
) -> None:
    """Update `lost`, [users, scales], which is 1 less the Laplace transform of a cascade's size.

    The rows of `terms` are 1 / s for each scale, exp(-1 / s), and room for `_transform`.
    """
    itself, followers = terms[1], terms[2]
    for user in range(first, first + len(counts)):
        _transform(graph, first, p, lost, user, followers)
        for k in range(len(itself)):
            lost[user, k] = counts[user - first] * (1 - itself[k] * followers[k])


@kernel
def _seed_equivalents(
    graph: Graph, first: int, p: np.ndarray, terms: np.ndarray, lost: np.ndarray, out: np.ndarray
) -> None:
    rates, followers = terms[0], terms[2]
    for user in range(first, first + len(out)):
        _transform(graph, first, p, lost, user, followers)
        for k in range(len(rates)):
            out[user - first, k] = 1 - math.log(max(followers[k], 1e-300)) / rates[k]
