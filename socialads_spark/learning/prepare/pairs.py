"""For each action, the friends who acted on the same item, and the crowd that came before it.

Only these pairs are kept. An edge's other trials, which all failed, follow from the number of its
source's actions, so an account with a million followers costs no more than any other.
"""

from typing import NamedTuple

import numpy as np

from socialads_spark.jit.compiled import as_input, kernel
from socialads_spark.learning.arrays import starts_of
from socialads_spark.learning.prepare.items import Items
from socialads_spark.learning.prepare.network import Network

SEARCH_COST = 16  # friends that can be scanned in the time of one binary search


class Pairs(NamedTuple):
    """Edges whose two users acted on one item, in either order; by the receiver's action."""

    action: np.ndarray  # the receiver's
    friend: np.ndarray  # the source's action
    edge: np.ndarray


def find_pairs(items: Items, network: Network) -> Pairs:
    counts = np.zeros(len(items.user), np.int64)
    # Once to count, and once to fill.
    friend, edge = np.empty(0, np.int64), np.empty(0, np.uint32)
    _scan_friends(items, network, np.full(network.users, -1), (counts, friend, edge))
    friend, edge = np.empty(counts.sum(), np.int64), np.empty(counts.sum(), np.uint32)
    _scan_friends(items, network, np.full(network.users, -1), (counts, friend, edge))
    return Pairs(np.repeat(np.arange(len(counts)), counts), friend, edge)


def order_actions(items: Items, network: Network, pairs: Pairs) -> np.ndarray:
    """Each action's place, with those of one instant in an order in which a cascade could have run.

    So a tie can be a response, and no two friends explain each other. The cascade spreads from
    those with an earlier friend, then from those with no friend in the tie, then from whoever has
    the most followers.
    """
    count = len(items.time)
    is_new = np.append(True, np.diff(items.time) > 0)
    is_new[items.starts[:-1]] = True
    instant = is_new.cumsum()
    tied = np.flatnonzero(np.bincount(instant)[instant] > 1)
    gap = instant[pairs.action] - instant[pairs.friend]
    precedence = np.ones(count, np.int8)
    precedence[pairs.action[gap == 0]] = 2
    precedence[pairs.action[gap > 0]] = 0
    user = items.user[tied]
    fans = np.where(user >= 0, network.follower_starts[user + 1] - network.follower_starts[user], 0)
    roots = tied[np.lexsort((-fans, precedence[tied], instant[tied]))]
    friend, action = pairs.friend[gap == 0], pairs.action[gap == 0]
    starts = starts_of(np.bincount(friend, minlength=count))
    reached, followers = np.empty(len(roots), np.int64), action[np.argsort(friend, kind="stable")]
    _spread(roots, starts, followers, np.zeros(len(starts), np.bool_), reached)
    place = np.arange(count)
    place[reached] = tied
    return place


def count_crowds(starts: np.ndarray, time: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """[actions, bins]: how many others, friends or not, acted on the item that long before."""
    crowd = np.empty((len(time), len(bounds)), np.float32)
    starts, time = as_input(starts, np.int64), as_input(time, np.float64)
    _count_crowds(starts, time, bounds.copy(), np.empty(len(bounds), np.int64), crowd)
    return crowd


@kernel
def _scan_friends(
    items: Items, network: Network, action_of: np.ndarray, out: tuple[np.ndarray, ...]
) -> None:
    """For each action, go through the user's friends or the item's users, whichever are fewer.

    `out` has each action's number of pairs and, if there is room, each pair's friend and edge.
    """
    (counts, friends, edges), total = out, 0
    user, friend_starts, src = items.user, network.friend_starts, network.src
    for item in range(len(items.starts) - 1):
        first, end = items.starts[item], items.starts[item + 1]
        for action in range(first, end):
            if user[action] >= 0:
                action_of[user[action]] = action
        for action in range(first, end):
            if user[action] < 0 or end - first == 1:
                continue
            low, high, before = friend_starts[user[action]], friend_starts[user[action] + 1], total
            is_scan = high - low <= SEARCH_COST * (end - first)
            for step in range(high - low if is_scan else end - first):
                edge, above = low + step, high
                if not is_scan:
                    edge = low
                    while above - edge > 1:
                        middle = (edge + above) // 2
                        if src[middle] <= user[first + step]:
                            edge = middle
                        else:
                            above = middle
                    if src[edge] != user[first + step]:
                        continue
                if action_of[src[edge]] >= first:
                    if len(edges):
                        friends[total], edges[total] = action_of[src[edge]], edge
                    total += 1
            counts[action] = total - before


@kernel
def _spread(
    roots: np.ndarray,
    starts: np.ndarray,
    followers: np.ndarray,
    is_reached: np.ndarray,
    queue: np.ndarray,
) -> None:
    """Fill `queue` with the actions, as breadth-first searches from the roots reach them."""
    done = count = 0
    for root in roots:
        if not is_reached[root]:
            is_reached[root], queue[count] = True, root
            count += 1
        while done < count:
            for at in range(starts[queue[done]], starts[queue[done] + 1]):
                if not is_reached[followers[at]]:
                    is_reached[followers[at]], queue[count] = True, followers[at]
                    count += 1
            done += 1


@kernel
def _count_crowds(
    starts: np.ndarray, time: np.ndarray, bounds: np.ndarray, oldest: np.ndarray, crowd: np.ndarray
) -> None:
    """Fill `crowd`. `oldest` is scratch for the first action within each bound."""
    for item in range(len(starts) - 1):
        after, end = starts[item], starts[item + 1]
        for b in range(len(bounds)):
            oldest[b] = after
        for action in range(starts[item], end):
            while after < end and time[after] == time[action]:
                after += 1
            newer = after - 1
            for b in range(len(bounds)):
                while time[action] - time[oldest[b]] > bounds[b]:
                    oldest[b] += 1
                crowd[action, b], newer = newer - oldest[b], oldest[b]
