"""Sharing the supply of the coming waves among ads, on a weighted sample of the users.

This is progressive filling. The ad whose next user earns most takes a small step or, where ads do
not bid, the one whose shortfall weighs most. It steps in whichever of its periods lags most behind
its pace. A period is a run of waves. Users are divisible here, and each is served by the chance of
a visit.
"""

import math
from typing import NamedTuple

import numpy as np

from socialads_spark.jit.compiled import helper, kernel
from socialads_spark.selection.heap import new_heap, pop, push

STEPS = 256  # to an ad's gap, which tells each period's part to under 0.5% of it
GROWTH = 1 / 64  # of what an ad has won, as its step; so ads that get little still get alike
DUST = 1e-6  # of a user's attention or of a pair; less is rounding error


class Supply(NamedTuple):
    """The sampled users, and the limits of each period."""

    weights: np.ndarray  # [users]; the users that each stands for
    visit_rates: np.ndarray  # [users]
    room: np.ndarray  # float32, [users, periods]; attention that is free in a period's last wave
    window: float  # the waves for which a served pair takes up attention
    bounds: np.ndarray  # float64, [periods + 1]; the wave at which each begins
    pairs: np.ndarray  # [periods]; the most in each of its waves


class Demand(NamedTuple):
    """The ads, each with a list of users. Figures are in engagements unless they say otherwise."""

    gaps: np.ndarray  # [ads]
    urgency: np.ndarray  # [ads]; the weight of each engagement that an ad lacks
    bids: np.ndarray  # [ads]; the money that one is worth, or 0 where a shortage is shared
    served: np.ndarray  # [ads]; the share of its seeds who visit that are served
    reach: np.ndarray  # [ads]; what it could win if no limit held
    caps: np.ndarray  # [ads, periods]; the most in each
    waves: np.ndarray  # [ads, periods]; how many it runs in
    freshness: np.ndarray  # [ads, periods]; what a user brings then, over its value
    pace: np.ndarray  # [ads, periods]; weights, by which it would spread its gap
    starts: np.ndarray  # [ads + 1]; of the lists
    users: np.ndarray  # uint32, [listed]; by value times visit rate, each ad's best first
    values: np.ndarray  # float32, [listed]; what a user brings once served, which is over 0

    def sums(self, figures: np.ndarray) -> np.ndarray:
        """Return the sum over each ad's list."""
        return np.bincount(self.ads, figures, len(self.gaps)).astype(np.float64)

    @property
    def ads(self) -> np.ndarray:
        """The ad of each listed user."""
        return np.repeat(np.arange(len(self.gaps)), np.diff(self.starts))


class Shares(NamedTuple):
    won: np.ndarray  # [ads, periods]; up to the gap
    spare: np.ndarray  # [ads]; what each could win beyond that, up to the gap again
    lacks: np.ndarray  # [ads, periods]; what an ad lacked when the period ran out for it
    last: np.ndarray  # [ads, periods]; what a planned pair brought it there, at the last
    unseen: np.ndarray  # float32, [listed]; the chance that a user is not served the ad
    room: np.ndarray  # as `Supply` has it, before any ad goes beyond its gap
    pairs_left: np.ndarray  # [periods]; in each of its waves


class _Filling(NamedTuple):
    is_open: np.ndarray  # [ads, periods]
    places: np.ndarray  # [ads, periods]; where each ad is in the lists
    planned: np.ndarray  # [ads, periods]; the share of the user there that is already planned
    turns: np.ndarray  # a heap of the ads that are not done; the lowest is next


def fill_periods(supply: Supply, demand: Demand) -> Shares:
    """Let the ads take their steps until each is full or has nobody left."""
    won, lacks, last, planned = np.zeros((4, *demand.waves.shape))
    unseen, left = np.ones(len(demand.users), np.float32), (supply.room, supply.pairs)
    shares = Shares(won, np.zeros(len(won)), lacks, last, unseen, *map(np.copy, left))
    places = np.repeat(demand.starts[:-1, None], won.shape[1], axis=1)
    filling = _Filling(demand.waves > 0, places, planned, new_heap(len(won)))
    _fill(supply, demand, shares, filling, 1.0)
    further = shares._replace(
        **{name: getattr(shares, name).copy() for name in Shares._fields if name != "spare"}
    )
    _fill(supply, demand, further, filling, 2.0)
    return shares._replace(spare=further.won.sum(axis=1) - won.sum(axis=1))


@kernel
def _fill(supply: Supply, demand: Demand, shares: Shares, filling: _Filling, gaps: float) -> None:
    """Fill each ad to so many times its gap. Beyond the first, all take even turns."""
    won, is_open, turns = shares.won, filling.is_open, filling.turns
    for ad in range(len(won)):
        push(turns, (-math.inf, 0.0, float(ad)))
    while turns[0, 0]:
        is_new, ad = turns[1, 0] == -math.inf, pop(turns)
        gap, period, lag, total = demand.gaps[ad], -1, math.inf, 0.0
        for other in range(won.shape[1]):
            total += won[ad, other]
        most = min(gap, demand.reach[ad]) / STEPS
        step = min(max(GROWTH * total, most / STEPS), most) if gaps == 1 else STEPS * most / 16
        for other in range(won.shape[1]):
            if is_open[ad, other] and (won[ad, other] + step) / demand.pace[ad, other] < lag:
                period, lag = other, (won[ad, other] + step) / demand.pace[ad, other]
        lack = gaps * gap - total
        if period < 0 or lack < 1e-9 * gap:
            continue
        if not is_new:
            step = min(step, lack, demand.caps[ad, period] - won[ad, period])
            gained = _take(supply, demand, shares, filling, ad, period, step)
            won[ad, period], lack = won[ad, period] + gained, lack - gained
            if gained < (1 - DUST) * step or step <= 1e-9 * most:
                is_open[ad, period], shares.lacks[ad, period] = False, lack
        best = 0.0
        for other in range(won.shape[1] if demand.bids[ad] else 0):
            at = filling.places[ad, other]
            if is_open[ad, other] and at < demand.starts[ad + 1]:
                value = demand.values[at] * demand.freshness[ad, other]
                best = max(best, value * supply.visit_rates[demand.users[at]] * demand.served[ad])
        turn = (-best * demand.bids[ad], -lack * demand.urgency[ad], float(ad))
        push(turns, turn if gaps == 1 else (0.0, -lack / gap, float(ad)))


@helper
def _lasting(supply: Supply, period: int, later: int) -> float:
    """Return the share of a period's served pairs that take up attention at a later one's end."""
    begin, end = supply.bounds[period], supply.bounds[period + 1]
    return min(max((end - supply.bounds[later + 1] + supply.window) / (end - begin), 0.0), 1.0)


@helper
def _take(
    supply: Supply,
    demand: Demand,
    shares: Shares,
    filling: _Filling,
    ad: int,
    period: int,
    wanted: float,
) -> float:
    """Plan an ad's next users for all its waves of a period, and return what they bring.

    An ad that runs in only some of a period's waves takes the same room in the others, as they
    might be the very waves of its rivals.
    """
    places, planned, room, gained = filling.places, filling.planned, shares.room, 0.0
    waves, end = demand.waves[ad, period], period + 1
    while end < room.shape[1] and _lasting(supply, period, end):
        end += 1
    while wanted - gained > 1e-9 * wanted and places[ad, period] < demand.starts[ad + 1]:
        if shares.pairs_left[period] < DUST:
            break
        at, share, most = places[ad, period], 0.0, 0.0
        user = demand.users[at]
        if room[user, period] > DUST and shares.unseen[at] > DUST:
            rate, weight = supply.visit_rates[user] * demand.served[ad], supply.weights[user]
            served = rate if waves == 1 else -math.expm1(waves * math.log1p(-rate))
            brings = weight * served * demand.values[at] * demand.freshness[ad, period]
            pairs = served / rate / waves
            holds = min(pairs + served * (min(supply.window, waves) - 1) / waves, 1.0)
            # Who was planned for this period and did not come is unseen, but is planned already.
            free = shares.unseen[at] - planned[ad, period] * (1 - served)
            most = min(free, room[user, period] / holds, shares.pairs_left[period] / weight / pairs)
            for later in range(period + 1, end):
                most = min(most, room[user, later] / (served * _lasting(supply, period, later)))
            share = max(min(most, (wanted - gained) / brings), 0.0)
            gained += share * brings
            room[user, period] -= share * holds
            for later in range(period + 1, end):
                room[user, later] -= share * served * _lasting(supply, period, later)
            shares.pairs_left[period] -= share * weight * pairs
            shares.unseen[at] -= share * served
            shares.last[ad, period] = brings / (weight * served) * rate
        planned[ad, period] += share
        if share >= most:
            places[ad, period], planned[ad, period] = at + 1, 0.0
    return gained
