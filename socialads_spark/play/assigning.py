"""Handing out users to ads in turns, within every limit, as all the rival pacers do."""

import heapq
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from socialads_spark.campaign.day import Day

ByUser = Callable[[int, np.ndarray], np.ndarray]  # a figure for an ad and each of some users
TURN = 1 / 8  # of the users that an ad has, which it adds in a turn: the best go round one by one
CHUNK_USERS = 1 << 16  # who are checked at once against an ad's audience and logs


def assign_in_turns(
    day: Day,
    orders: Mapping[int, np.ndarray],
    wanted: np.ndarray,
    seeds_left: float,
    gains_of: ByUser,
    claim_of: Callable[[int, np.ndarray], float] | None = None,
) -> list[np.ndarray]:
    """Let the ad with the highest claim take the next users of its order, until it has enough.

    `gains_of` says what each of some users adds towards what an ad wants. `claim_of` is given an ad
    and its next user. Without it, an ad's claim is the share that it still lacks.
    """
    room = day.limits.room.clip(0)
    groups = {day.ads[ad].exclusion_group for ad in orders}
    rooms = {name: np.ones(len(room), np.bool_) for name in groups}  # for a group's one ad
    queues = {
        ad: _Queue(day, ad, order, room, rooms[day.ads[ad].exclusion_group])
        for ad, order in orders.items()
    }
    seeds = [[np.empty(0, np.int64)] for _ in wanted]
    counts, gained = np.zeros((2, len(wanted)))
    turns: list[tuple[float, int]] = []

    def line_up(ad: int) -> None:
        if len(user := queues[ad].peek(1)):
            claim = claim_of(ad, user) if claim_of else 1 - gained[ad] / wanted[ad]
            heapq.heappush(turns, (-claim * day.ads[ad].terms.priority, ad))

    for ad in orders:
        line_up(ad)
    while turns and seeds_left >= 1:
        _, ad = heapq.heappop(turns)
        users = queues[ad].take(int(min(1 + TURN * counts[ad], seeds_left)))
        gains = gains_of(ad, users)
        is_wanted = gained[ad] + np.cumsum(gains) - gains / 2 < wanted[ad]
        seeds[ad].append(taken := users[is_wanted])
        room[taken] -= 1
        if group := day.ads[ad].exclusion_group:
            rooms[group][taken] = False
        counts[ad], seeds_left = counts[ad] + len(taken), seeds_left - len(taken)
        gained[ad] += gains[is_wanted].sum()
        if is_wanted.all():
            line_up(ad)
    return list(map(np.concatenate, seeds))


class _Queue:
    """An ad's possible seeds in an order, of whom those with no room left are passed over."""

    def __init__(
        self, day: Day, ad: int, order: np.ndarray, room: np.ndarray, is_free: np.ndarray
    ) -> None:
        chunks = (order[at : at + CHUNK_USERS] for at in range(0, len(order), CHUNK_USERS))
        self._chunks: Iterator[np.ndarray] = (c[day.serving_chance(ad, c) > 0] for c in chunks)
        self._room, self._is_free, self._waiting = room, is_free, order[:0]

    def peek(self, most: int) -> np.ndarray:
        """Return the next few users, or none once there are no more."""
        places = self._next_places(most)
        return self._waiting[places]

    def take(self, most: int) -> np.ndarray:
        places = self._next_places(most)
        users, self._waiting = self._waiting[places], self._waiting[places.max(initial=-1) + 1 :]
        return users

    def _next_places(self, most: int) -> np.ndarray:
        while True:
            ahead = self._waiting[: max(64 * most, 1024)]
            if len(places := np.flatnonzero(self._room[ahead] * self._is_free[ahead])[:most]):
                return places
            self._waiting = self._waiting[len(ahead) :]
            if not len(self._waiting):
                if (chunk := next(self._chunks, None)) is None:
                    return places
                self._waiting = chunk
