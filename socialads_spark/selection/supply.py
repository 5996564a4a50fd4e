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
    # float32, [rows, periods]; the attention that is free in a period's last wave. The rows after
    # the users' are each of a user and an exclusion group, which has room for one ad.
    room: np.ndarray
    window: float  # the waves for which a served pair takes up attention
    bounds: np.ndarray  # float64, [periods + 1]; the wave at which each begins
    pairs: np.ndarray  # [periods]; the most in each of its waves


class Demand(NamedTuple):
    """The ads, each with a list of users. Figures are in engagements unless they say otherwise."""

    gaps: np.ndarray  # [ads]
    cpe: np.ndarray  # [ads]
    pools: np.ndarray  # [ads]; the money that is left to its budget group, or else to itself
    groups: np.ndarray  # [ads]; the first ad of that group
    siblings: np.ndarray  # [ads]; the next one, in a ring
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
    rivals: np.ndarray  # uint32, [listed]; the row of its exclusion group, or else the user's own
    values: np.ndarray  # float32, [listed]; what a user brings once served, which is over 0
    showings: np.ndarray  # float32, [listed]; how many times that, if shown the ad up to its cap

    def sums(self, figures: np.ndarray) -> np.ndarray:
        """Return the sum over each ad's list."""
        return np.bincount(self.ads, figures, len(self.gaps)).astype(np.float64)

    def lacks(self, won: np.ndarray) -> np.ndarray:
        """Return what each ad could still be billed for, once all have `won` so many."""
        used = np.bincount(self.groups, self.cpe * won)[self.groups]
        return np.minimum(self.gaps - won, (self.pools - used) / self.cpe)

    @property
    def ads(self) -> np.ndarray:
        """The ad of each listed user."""
        return np.repeat(np.arange(len(self.gaps)), np.diff(self.starts))


class Shares(NamedTuple):
    won: np.ndarray  # [ads, periods]; up to the gap
    spare: np.ndarray  # [ads]; what each could win beyond that, up to the gap again
    lacks: np.ndarray  # [ads, periods]; what an ad lacked when the period ran out for it
    last: np.ndarray  # [ads, periods]; what a planned pair brought it there, at the last
    unseen: np.ndarray  # float32, [listed]; the share of a user's showings that is not used
    room: np.ndarray  # as `Supply` has it, before any ad goes beyond its gap
    pairs_left: np.ndarray  # [periods]; in each of its waves


class _Filling(NamedTuple):
    is_open: np.ndarray  # [ads, periods]
    places: np.ndarray  # [ads, periods]; where each ad is in the lists
    planned: np.ndarray  # [ads, periods]; the share of the user there that is already planned
    lacks: np.ndarray  # [ads]; of each ad in `turns`, with its group's budget allowed for
    turns: np.ndarray  # a heap with an ad of each group that is not done; the lowest is next


def fill_periods(supply: Supply, demand: Demand) -> Shares:
    """Let the ads take their steps until each is full or has nobody left."""
    won, lacks, last, planned = np.zeros((4, *demand.waves.shape))
    unseen, left = np.ones(len(demand.users), np.float32), (supply.room, supply.pairs)
    shares = Shares(won, np.zeros(len(won)), lacks, last, unseen, *map(np.copy, left))
    places = np.repeat(demand.starts[:-1, None], won.shape[1], axis=1)
    filling = _Filling(demand.waves > 0, places, planned, np.zeros(len(won)), new_heap(len(won)))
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
        if demand.groups[ad] == ad:
            _queue(supply, demand, shares, filling, ad, gaps)
    while turns[0, 0]:
        ad, period, lag, total = pop(turns), -1, math.inf, 0.0
        for other in range(won.shape[1]):
            total += won[ad, other]
        most = min(demand.gaps[ad], demand.reach[ad]) / STEPS
        step = min(max(GROWTH * total, most / STEPS), most) if gaps == 1 else STEPS * most / 16
        for other in range(won.shape[1]):
            if is_open[ad, other] and (won[ad, other] + step) / demand.pace[ad, other] < lag:
                period, lag = other, (won[ad, other] + step) / demand.pace[ad, other]
        step = min(step, filling.lacks[ad], demand.caps[ad, period] - won[ad, period])
        gained = _take(supply, demand, shares, filling, ad, period, step)
        won[ad, period] += gained
        if gained < (1 - DUST) * step or step <= 1e-10 * most:
            is_open[ad, period], shares.lacks[ad, period] = False, filling.lacks[ad] - gained
        _queue(supply, demand, shares, filling, ad, gaps)


@helper
def _queue(
    supply: Supply, demand: Demand, shares: Shares, filling: _Filling, first: int, gaps: float
) -> None:
    """Line up a group's next step, which goes to its ad whose next user earns most."""
    ad, chosen, left, most = first, -1, gaps * demand.pools[first], (-1.0, 0.0)
    needs_best = demand.bids[first] > 0 or demand.siblings[first] != first
    while True:
        total, best = 0.0, -1.0
        for period in range(shares.won.shape[1]):
            total, at = total + shares.won[ad, period], filling.places[ad, period]
            if filling.is_open[ad, period]:
                best = max(best, 0.0)
                if needs_best and at < demand.starts[ad + 1]:
                    visits = supply.visit_rates[demand.users[at]] * demand.served[ad]
                    best = max(best, demand.values[at] * demand.freshness[ad, period] * visits)
        filling.lacks[ad], left = gaps * demand.gaps[ad] - total, left - demand.cpe[ad] * total
        merit = (np.float64(np.float32(best * demand.cpe[ad])), -total * demand.cpe[ad])
        if best >= 0 and filling.lacks[ad] > 1e-9 * demand.gaps[ad] and merit > most:
            chosen, most = ad, merit
        ad = demand.siblings[ad]
        if ad == first:
            break
    if chosen >= 0 and left > 1e-9 * demand.pools[first]:
        lack = left / demand.cpe[chosen]
        filling.lacks[chosen] = min(filling.lacks[chosen], lack)
        turn = -most[0] * demand.bids[chosen] / demand.cpe[chosen], -lack * demand.urgency[chosen]
        turn = turn if gaps == 1 else (0.0, -left / demand.pools[first])
        push(filling.turns, (turn[0], turn[1], float(chosen)))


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
        user, rival = demand.users[at], demand.rivals[at]
        if min(room[user, period], room[rival, period]) > DUST and shares.unseen[at] > DUST:
            rate, weight = supply.visit_rates[user] * demand.served[ad], supply.weights[user]
            showings = demand.showings[at]  # each showing uses up the same share of what is left
            used = rate / showings
            used = used if waves == 1 else -math.expm1(waves * math.log1p(-used))
            served = used * showings
            brings = weight * served * demand.values[at] * demand.freshness[ad, period]
            pairs = served / rate / waves
            holds = min(pairs + served * (min(supply.window, waves) - 1) / waves, 1.0)
            # Who was planned for this period and did not come is unseen, but is planned already.
            free = shares.unseen[at] - planned[ad, period] * (1 - used)
            most = min(free, shares.pairs_left[period] / weight / pairs)
            for later in range(period, end):
                uses = holds if later == period else served * _lasting(supply, period, later)
                most = min(most, min(room[user, later], room[rival, later]) / uses)
            share = max(min(most, (wanted - gained) / brings), 0.0)
            gained += share * brings
            for later in range(period, end):
                uses = holds if later == period else served * _lasting(supply, period, later)
                room[user, later] -= share * uses
                room[rival, later] -= share * uses * (rival != user)
            shares.pairs_left[period] -= share * weight * pairs
            shares.unseen[at] -= share * used
            shares.last[ad, period] = brings / (weight * served) * rate
        planned[ad, period] += share
        if share >= most:
            places[ad, period], planned[ad, period] = at + 1, 0.0
    return gained
