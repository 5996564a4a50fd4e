"""Who plans a simulated day: our planner, and the two simple pacers that are set beside it."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.day import Day
from socialads_spark.campaign.earlier import EarlierWave, needed
from socialads_spark.engines.staged_graph import load_graph
from socialads_spark.network.network import Network
from socialads_spark.planning.pace import pace_of
from socialads_spark.scoring.delivery import noted
from socialads_spark.selection.ordering import descending
from socialads_spark.session import Session

HASTE = 1.5  # times an even pace, so that a poor day leaves time to catch up
# An ad's yield starts at its click rate and as much again through friends. That guess weighs as
# much as so many impressions.
FIRST_REACH, GUESS_WEIGHT = 2.0, 200
TURN = 1 / 8  # of the users that an ad has, which it adds in a turn: the best go round one by one
CHUNK_USERS = 1 << 16  # who are checked at once against an ad's audience and logs


class Planned(NamedTuple):
    seeds: Sequence[np.ndarray]  # of each ad
    pacer: "Pacer"  # for the next day, with whatever it has noted


class Pacer(Protocol):
    @property
    def is_portable(self) -> bool:
        """Whether it may plan on a worker."""

    def plan(self, session: Session, day: Day, logs: dict[str, pa.Table]) -> Planned:
        """`logs` are the rows from which the day was read."""


@dataclass(frozen=True)
class Ours:
    """The planner of `allocate`, with the waves that it would have stored."""

    is_portable: bool
    earlier: Sequence[EarlierWave]

    def plan(self, session: Session, day: Day, logs: dict[str, pa.Table]) -> Planned:
        assert day.clock
        kept = self.earlier[needed([wave.now for wave in self.earlier], day.campaign, day.clock)]
        wave, allocation = session.plan(replace(day, earlier=kept))
        return Planned(allocation.seeds, replace(self, earlier=[*kept, noted(wave, allocation)]))


@dataclass(frozen=True)
class Simple:
    """Buys a share of what each ad has left, at the yield seen so far, in a fixed order of users.

    It keeps every limit, and allows for the share of its planned impressions that were served.
    """

    order: np.ndarray  # of the users, the best first
    expected: np.ndarray  # [ads]; the impressions that the logs would hold if all were served
    is_portable = True

    def plan(self, session: Session, day: Day, logs: dict[str, pa.Table]) -> Planned:
        schedule, flight = pace_of(day).schedule(day), day.flight
        budgets, cpe, ctr = np.array([(ad.budget, ad.cpe, ad.ctr) for ad in day.ads]).T
        shown, is_live = np.array(list(map(len, flight.shown))), schedule.waves_left > 0
        hastes = np.where([ad.terms.is_asap for ad in day.ads], np.inf, HASTE)
        shares = np.minimum(hastes / schedule.waves_left.clip(1), 1) * is_live
        aims = np.minimum((budgets / cpe - flight.billed).clip(0) * shares, schedule.caps / cpe)
        guessed = FIRST_REACH * ctr * GUESS_WEIGHT
        yields = (flight.engagements + guessed) / (shown + GUESS_WEIGHT)
        yields[[ad.by_impression for ad in day.ads]] = 1
        served = (shown[is_live].sum() + GUESS_WEIGHT) / (
            self.expected[is_live].sum() + GUESS_WEIGHT
        )
        wanted = np.divide(aims, yields * min(served, 1), np.zeros(len(aims)), where=yields > 0)
        seeds = self._deal(day, wanted, schedule.limits.seeds_left)
        visits = [day.campaign.visits(users).sum() for users in seeds]
        return Planned(seeds, replace(self, expected=self.expected + visits))

    def _deal(self, day: Day, wanted: np.ndarray, seeds_left: float) -> list[np.ndarray]:
        """Let the ad that lacks most of the visits that it has `wanted` take the next users."""
        room, ads = day.limits.room.clip(0), np.flatnonzero(wanted).tolist()
        groups = {day.ads[ad].exclusion_group for ad in ads}
        rooms = {name: np.ones(len(room), np.bool_) for name in groups}  # for a group's one ad
        queues = {
            ad: _Queue(day, ad, self.order, room, rooms[day.ads[ad].exclusion_group]) for ad in ads
        }
        seeds = [[np.empty(0, np.int64)] for _ in wanted]
        counts, visits = np.zeros((2, len(wanted)))
        turns = sorted((-day.ads[ad].terms.priority, ad) for ad in ads)
        while turns and seeds_left >= 1:
            _, ad = heapq.heappop(turns)
            users = queues[ad].take(int(min(1 + TURN * counts[ad], seeds_left)))
            rates = day.campaign.visits(users)
            is_wanted = visits[ad] + np.cumsum(rates) - rates / 2 < wanted[ad]
            seeds[ad].append(taken := users[is_wanted])
            room[taken] -= 1
            if group := day.ads[ad].exclusion_group:
                rooms[group][taken] = False
            counts[ad], seeds_left = counts[ad] + len(taken), seeds_left - len(taken)
            visits[ad] += rates[is_wanted].sum()
            if len(users) and is_wanted.all():
                lack = 1 - visits[ad] / wanted[ad]
                heapq.heappush(turns, (-lack * day.ads[ad].terms.priority, ad))
        return list(map(np.concatenate, seeds))


class _Queue:
    """An ad's possible seeds in an order, of whom those with no room left are passed over."""

    def __init__(
        self, day: Day, ad: int, order: np.ndarray, room: np.ndarray, is_free: np.ndarray
    ) -> None:
        chunks = (order[at : at + CHUNK_USERS] for at in range(0, len(order), CHUNK_USERS))
        self._chunks: Iterator[np.ndarray] = (c[day.serving_chance(ad, c) > 0] for c in chunks)
        self._room, self._is_free, self._waiting = room, is_free, order[:0]

    def take(self, most: int) -> np.ndarray:
        """Return the next few users, or none once there are no more."""
        while True:
            ahead = self._waiting[: 64 * most]
            if len(places := np.flatnonzero(self._room[ahead] * self._is_free[ahead])[:most]):
                self._waiting = self._waiting[places[-1] + 1 :]
                return ahead[places]
            self._waiting = self._waiting[len(ahead) :]
            if not len(self._waiting):
                if (chunk := next(self._chunks, None)) is None:
                    return ahead[:0]
                self._waiting = chunk


def simple_pacer(day: Day, followers: np.ndarray | int = 0) -> Simple:
    """Return the pacer that takes the most frequent visitors first, weighed by their followers."""
    visits = day.campaign.visits(np.arange(day.campaign.users))
    shown = np.array(list(map(len, day.flight.shown)), np.float64)
    return Simple(descending(visits * (1 + followers)).astype(np.int64), shown)


@dataclass(frozen=True)
class CountFollowers:
    """A task that gives each user's followers, in whichever graph they are most."""

    network: Network

    @property
    def result_bytes(self) -> int:
        return 4 * self.network.users

    def __call__(self) -> np.ndarray:
        most = np.zeros(self.network.users, np.uint32)
        for _, built in self.network.graphs.values():
            np.maximum(most, np.diff(load_graph(built.graph).nodes["start"]), out=most)
        return most
