"""The best of a few fillings of the coming waves, and what a pair then costs the other ads."""

from typing import Any, NamedTuple

import numpy as np

from socialads_spark.selection.supply import DUST, Demand, Shares, Supply, fill_periods

PASSES = 8  # each moves ads out of their most crowded periods; later ones change little
# The share by which a pass must lower the money that is lost, or else the squared shortfalls.
LEAST_EARNING, LEAST_EVENING = 0.0025, 0.01
NEGLIGIBLE = 0.01  # of a budget, as a shortfall
MOST_SHIFT = 4.0  # times, by which one pass may lower a period's pace without overshooting


class Prices(NamedTuple):
    """What the ads that are left short would have bid for a pair that is planned for another."""

    pairs: np.ndarray  # [periods]; for any pair, where the seeds run out
    users: np.ndarray  # [ads, periods]; for an ad's users, by each engagement that they bring it

    def of_more(self, shares: Shares) -> np.ndarray:
        """Return what one more engagement costs each ad in each period."""
        return self.users + self.pairs / shares.last.clip(1e-30)


def share_out(supply: Supply, demand: Demand, first: Shares) -> Shares:
    """Return the shares whose shortfalls weigh least, starting from those of a `first` filling.

    Each circle of rivals keeps its own best pass, so that no other ad changes its shares.
    """
    circles, best, shares = _circles(supply, demand), first, first
    least, goes_on = _losses(demand, first, circles), np.ones(len(circles), np.bool_)
    for _ in range(PASSES - 1):
        goes_on &= np.bincount(circles, _is_short(demand, shares))[circles] > 0
        if not goes_on.any():
            break
        demand = demand._replace(pace=demand.pace / _shifts(supply, demand, shares))
        losses = _losses(demand, shares := fill_periods(supply, demand), circles)
        goes_on &= losses < (1 - (LEAST_EARNING if demand.bids.any() else LEAST_EVENING)) * least
        least, best = np.where(goes_on, losses, least), _mixed(demand, goes_on, shares, best)
    return best


def bids_of(supply: Supply, demand: Demand, shares: Shares) -> tuple[np.ndarray, np.ndarray]:
    """Return what an engagement is worth to each ad in this wave, and how many it needs now.

    Beyond those, an ad that will be full saves only what a later engagement would have cost the
    others. So does an ad that will be short, for the users who would have come again.
    """
    costs, won = _prices(supply, demand, shares).of_more(shares)[:, 1:], shares.won[:, 1:]
    later = np.sum(costs * won, axis=1) / won.sum(axis=1).clip(1e-30)
    ads, rates = demand.ads, supply.visit_rates[demand.users] * demand.served[demand.ads]
    brings = supply.weights[demand.users] * (1 - shares.unseen) * demand.values
    gone = (1 - rates) ** demand.waves[:, 1:].sum(axis=1)[ads]
    gone = demand.sums(brings * gone) / demand.sums(brings).clip(1e-30)
    is_short = _is_short(demand, shares)
    lost = np.where(won.any(axis=1), gone * is_short, 1) * is_short.any()
    bids = lost * demand.bids + (1 - lost) * np.minimum(later, demand.bids)
    return bids, shares.won[:, 0] * ~is_short * is_short.any()


def _is_short(demand: Demand, shares: Shares) -> np.ndarray:
    won = shares.won.sum(axis=1)
    return np.minimum(demand.lacks(won), demand.caps.sum(axis=1) - won) > DUST * demand.gaps


def _prices(supply: Supply, demand: Demand, shares: Shares) -> Prices:
    ads, users, periods = demand.ads, demand.users, range(len(supply.pairs))
    wants = demand.caps - shares.won > DUST * demand.gaps[:, None]
    wants &= (shares.lacks > 0) & _is_short(demand, shares)[:, None]
    bids = wants * demand.bids[:, None]
    for_pairs = np.max(bids * shares.last, axis=0) * (shares.pairs_left < DUST)
    brings = demand.values * supply.visit_rates[users] * demand.served[ads]
    taken = supply.weights[users] * (1 - shares.unseen)
    for_users, sizes = np.zeros(shares.won.shape), demand.sums(taken * brings).clip(1e-30)
    for period in (period for period in periods if wants[:, period].any()):
        offers = (bids * demand.freshness)[ads, period] * brings * shares.unseen
        np.maximum.at(highest := np.zeros(len(supply.room)), users, offers - for_pairs[period])
        highest *= shares.room[:, period] <= DUST
        for_users[:, period] = demand.sums(taken * highest[users]) / sizes
    return Prices(for_pairs, for_users / demand.freshness)


def _shifts(supply: Supply, demand: Demand, shares: Shares) -> np.ndarray:
    """Return how many times more crowded each period is for an ad than its freest."""
    crowding = shares.lacks / demand.gaps[:, None]
    if demand.bids.any():
        crowding = _prices(supply, demand, shares).of_more(shares) / demand.bids[:, None]
    levels = np.where(demand.waves > 0, crowding.clip(max=1) + 2 * NEGLIGIBLE, np.inf)
    return (levels / levels.min(axis=1, keepdims=True)).clip(max=MOST_SHIFT)


def _losses(demand: Demand, shares: Shares, circles: np.ndarray) -> np.ndarray:
    """Return for each ad the weight of all the shortfalls in its circle."""
    lacks = demand.lacks(shares.won.sum(axis=1))
    losses = demand.bids * lacks if demand.bids.any() else demand.urgency * lacks**2
    return np.bincount(circles, losses)[circles]


def _circles(supply: Supply, demand: Demand) -> np.ndarray:
    """Give one number to the ads that compete: for seeds, a budget, or by a chain of users."""
    circles, ads = demand.groups * np.isinf(supply.pairs).all(), demand.ads
    while True:
        lowest, before = np.full(len(supply.room), len(circles)), circles.copy()
        np.minimum.at(lowest, demand.users, circles[ads])
        np.minimum.at(circles, demand.groups[ads], lowest[demand.users])
        circles = circles[demand.groups]
        if np.array_equal(circles := circles[circles], before):
            return circles


def _mixed(demand: Demand, is_new: np.ndarray, new: Shares, old: Shares) -> Shares:
    """Return the new shares for these ads, which make whole circles, and the old for the others."""
    if is_new.all() or not is_new.any():
        return new if is_new.all() else old
    listed, mixed = is_new[demand.ads], Shares(*map(np.copy, old))
    places: tuple[Any, ...] = (
        is_new,
        is_new,
        is_new,
        is_new,
        listed,
        np.append(demand.users[listed], demand.rivals[listed]),
        [],
    )
    for figures, others, own in zip(mixed, new, places, strict=True):
        figures[own] = others[own]
    return mixed
