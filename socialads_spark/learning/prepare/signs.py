"""Signs of influence that need no model: the order and the closeness of friends' actions."""

from typing import NamedTuple

import numpy as np

from socialads_spark.learning.arrays import starts_of
from socialads_spark.learning.prepare.items import Items
from socialads_spark.learning.prepare.pairs import Pairs, count_crowds


class Signs(NamedTuple):
    """Sums over items. An array has one entry for each bin, and counts the pairs up to that lag.

    Items are independent and their pairs are not, so a variance is a sum of items' squares.
    """

    followed: np.ndarray  # pairs whose receiver acted that soon after the source, or in a tie
    if_shuffled: np.ndarray  # the mean of that, over all orders of each item's users
    shuffle_variance: np.ndarray
    forward: np.ndarray  # on one-way edges, pairs whose source came first
    backward: np.ndarray  # and those whose receiver did
    direction_variance: np.ndarray
    friend_pairs: float  # edges whose ends acted on the same item, in any order
    all_pairs: float  # ordered pairs of users who did, friends or not


def count_signs(items: Items, pairs: Pairs, is_mutual: np.ndarray, bounds: np.ndarray) -> Signs:
    item = np.repeat(np.arange(len(items.topic)), np.diff(items.starts))
    sizes = np.bincount(item[items.user >= 0], minlength=len(items.topic))
    ordered = sizes * (sizes - 1.0)
    friends = np.bincount(item[pairs.action], minlength=len(sizes))
    shared = np.flatnonzero(friends)  # the other items show nothing
    lag = items.time[pairs.action] - items.time[pairs.friend]
    row = np.repeat(np.arange(len(shared)), friends[shared])
    cell = row * len(bounds) + np.searchsorted(bounds[:-1], np.abs(lag))

    def by_item(chosen: np.ndarray) -> np.ndarray:
        counts = np.bincount(cell[chosen], minlength=len(shared) * len(bounds))
        return counts.reshape(-1, len(bounds)).cumsum(axis=1, dtype=np.float64)

    starts = starts_of(sizes[shared])
    crowd = count_crowds(starts, items.time[(items.user >= 0) & (friends > 0)[item]], bounds)
    within = np.add.reduceat(crowd, starts[:-1], dtype=np.float64).cumsum(axis=1)
    shuffled = within * (friends[shared] / ordered[shared])[:, None]
    followed = by_item(lag >= 0)
    forward, backward = by_item((lag > 0) & ~is_mutual), by_item((lag < 0) & ~is_mutual)
    shuffle = (followed, shuffled, (followed - shuffled) ** 2)
    direction = (forward, backward, (forward - backward) ** 2)
    sums = [counts.sum(axis=0) for counts in (*shuffle, *direction)]
    return Signs._make([*sums, float(len(lag)), float(ordered.sum())])
