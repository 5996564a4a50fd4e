"""Sharing the supply of the coming waves among ads, on a weighted sample of the users.

This is progressive filling: the ad whose shortfall weighs most takes a small step, in whichever of
its periods lags most behind its pace. A period is a run of waves. Users are divisible here, and
each is served by the chance of a visit.
"""

import math
from typing import NamedTuple

import numpy as np

from socialads_spark.jit.compiled import helper, kernel
from socialads_spark.selection.heap import least, new_heap, pop, push

STEPS = 256  # to an ad's gap, which tells each period's part to under 0.5% of it
PASSES = 8  # each moves ads out of their most crowded periods; later ones change little
NEGLIGIBLE = 0.01  # of a budget, as a shortfall
MOST_SHIFT = 4.0  # times, by which one pass may lower a period's pace without overshooting


class Supply(NamedTuple):
    """The sampled users, and the limits of each period."""

    weights: np.ndarray  # [users]; the users that each stands for
    visit_rates: np.ndarray  # [users]
    room: np.ndarray  # [periods, users] in pairs planned, or else [1, users] in pairs served
    is_pooled: bool  # whether all periods draw on that one row
    pairs: np.ndarray  # [periods]


class Demand(NamedTuple):
    """The ads. Figures are in engagements unless they say otherwise."""

    gaps: np.ndarray  # [ads]
    urgency: np.ndarray  # [ads]; the weight of each engagement that an ad lacks
    served: np.ndarray  # [ads]; the share of its seeds who visit that are served
    caps: np.ndarray  # [ads, periods]; the most in each
    waves: np.ndarray  # [ads, periods]; how many it runs in
    freshness: np.ndarray  # [ads, periods]; what a user brings then, over its value
    pace: np.ndarray  # [ads, periods]; weights, by which it would spread its gap
    values: np.ndarray  # [ads, users]; what a user brings once served
    order: np.ndarray  # uint32, [ads, users]; by that times the visit rate, the best first


class Shares(NamedTuple):
    won: np.ndarray  # [ads, periods]; up to the gap
    spare: np.ndarray  # [ads]; what each could win beyond that, up to the gap again
    crowding: np.ndarray  # [ads, periods]; an ad's weighted shortfall when the period ran out
    unseen: np.ndarray  # float32, [ads, users]; the chance that a user is not served the ad
    pairs_left: np.ndarray  # [periods]


class _Filling(NamedTuple):
    won: np.ndarray  # [ads, periods]; also beyond the gap
    is_open: np.ndarray  # [ads, periods]
    places: np.ndarray  # [ads, periods]; where each ad is in its order
    planned: np.ndarray  # [ads, periods]; the share of the user there that is already planned
    turns: np.ndarray  # a heap of the ads that are not done, as (level, 0, ad); the lowest is next


def share_out(supply: Supply, demand: Demand, passes: int = PASSES) -> Shares:
    """Return shares whose shortfalls are inverse to the ads' priorities, and as small as found."""
    best, least_loss = None, math.inf
    for _ in range(passes):
        won, crowding = np.zeros((2, *demand.waves.shape))
        unseen = np.ones(demand.values.shape, np.float32)
        shares = Shares(won, np.zeros(len(won)), crowding, unseen, supply.pairs.copy())
        places, planned = np.zeros(won.shape, np.int64), np.zeros(won.shape)
        filling = _Filling(won.copy(), demand.waves > 0, places, planned, new_heap(len(won)))
        _fill_periods(supply._replace(room=supply.room.copy()), demand, shares, filling)
        lacks = demand.gaps - won.sum(axis=1)
        loss = float(np.sum(demand.urgency * lacks**2))
        if best and loss > (1 - NEGLIGIBLE) * least_loss:
            return best
        best, least_loss = shares, loss
        if np.max(demand.urgency * lacks) < NEGLIGIBLE:
            break
        levels = np.where(demand.waves > 0, crowding + 2 * NEGLIGIBLE, np.inf)
        shifts = (levels / levels.min(axis=1, keepdims=True)).clip(max=MOST_SHIFT)
        demand = demand._replace(pace=demand.pace / shifts)
    assert best
    return best


@kernel
def _fill_periods(supply: Supply, demand: Demand, shares: Shares, filling: _Filling) -> None:
    """Fill `shares`, and use up `supply.room`."""
    won, is_open, places, planned, turns = filling
    for ad in range(len(won)):
        push(turns, (-demand.urgency[ad] * demand.gaps[ad], 0.0, float(ad)))
    while turns[0, 0]:
        level, ad = least(turns)[0], pop(turns)
        gap, period, lag, total = demand.gaps[ad], -1, math.inf, 0.0
        for other in range(won.shape[1]):
            total += won[ad, other]
            if is_open[ad, other] and (won[ad, other] + gap / STEPS) / demand.pace[ad, other] < lag:
                period, lag = other, (won[ad, other] + gap / STEPS) / demand.pace[ad, other]
        if period < 0:
            continue
        lack, cap = gap - total, demand.caps[ad, period]
        is_met = lack < 1e-9 * gap
        step = min(gap / 16 if is_met else min(gap / STEPS, lack), cap - won[ad, period])
        gained = _take(supply, demand, shares, ad, period, step, places, planned)
        won[ad, period] += gained
        if is_met:
            shares.spare[ad] += gained
        else:
            shares.won[ad, period] += gained
        if gained < (1 - 1e-6) * step or step < 1e-9 * gap:
            is_open[ad, period], shares.crowding[ad, period] = False, max(-level, 0.0)
        if (lack := lack - gained) > -gap:
            push(turns, (-lack * (demand.urgency[ad] if lack > 0 else 1 / gap), 0.0, float(ad)))


@helper
def _take(
    supply: Supply,
    demand: Demand,
    shares: Shares,
    ad: int,
    period: int,
    wanted: float,
    places: np.ndarray,
    planned: np.ndarray,
) -> float:
    """Plan an ad's next users for all its waves of a period, and return what they bring."""
    room, gained = supply.room[0 if supply.is_pooled else period], 0.0
    while wanted - gained > 1e-9 * wanted and places[ad, period] < len(room):
        user = demand.order[ad, places[ad, period]]
        rate, weight = supply.visit_rates[user] * demand.served[ad], supply.weights[user]
        value = demand.values[ad, user] * demand.freshness[ad, period]
        if not rate * value > 0 or shares.pairs_left[period] < 1e-9:
            break
        served = 1 - (1 - rate) ** demand.waves[ad, period]
        pairs, brings = served / rate, weight * served * value
        uses = served if supply.is_pooled else pairs
        # Who was planned for this period and did not come is unseen, but cannot be planned again.
        free = shares.unseen[ad, user] - planned[ad, period] * (1 - served)
        most = min(free, room[user] / uses, shares.pairs_left[period] / (weight * pairs))
        share = max(min(most, (wanted - gained) / brings), 0.0)
        gained += share * brings
        room[user] -= share * uses
        shares.pairs_left[period] -= share * weight * pairs
        shares.unseen[ad, user] -= share * served
        planned[ad, period] += share
        if share >= most:
            places[ad, period], planned[ad, period] = places[ad, period] + 1, 0.0
    return gained
