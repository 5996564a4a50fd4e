"""Choosing this wave's pairs on the workers, a block of users to each task.

Each block gets its part of every ad's aim. What the blocks return is trimmed to the aims and to
the limit on pairs. Ads that are left short then choose again, at higher bids.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np

from socialads_spark.campaign.clicks import ClickRates
from socialads_spark.engines.base import Engine, sized
from socialads_spark.planning.market.choice import PAIR, Chooser, Prices
from socialads_spark.planning.market.prices import RAISES, raised
from socialads_spark.planning.market.programme import Programme
from socialads_spark.planning.market.users import (
    BLOCK_USERS,
    Population,
    Users,
    rows_of,
    with_listed_rates,
)
from socialads_spark.selection.attention import Limits
from socialads_spark.selection.ordering import descending


def choose_pairs(
    engine: Engine,
    programme: Programme,
    population: Population,
    prices: Prices,
    aims: np.ndarray,
    ceilings: np.ndarray,
    limits: Limits,
) -> np.ndarray:
    """Return PAIRs that win each ad its aim, or as much of that as pays.

    What is left over after that may take an ad up to its ceiling.
    """
    blocks, shares = population.blocks(engine.staging.hold)
    pairs, listed = np.empty(0, PAIR), population.listed
    programme = programme._replace(paces=np.full(len(aims), np.inf), pools=programme.pools + np.inf)
    is_spent, tried = np.zeros(len(aims), np.bool_), aims
    for factor in RAISES:
        aims = aims if factor < RAISES[2] else ceilings
        lacks = (aims - np.bincount(pairs["ad"], pairs["gain"], len(aims))) * (aims > 0)
        is_left = lacks > 1e-3 * aims
        is_left &= ~is_spent | (aims > tried)
        if not is_left.any() or (limits.are_hard and len(pairs) >= limits.seeds_left):
            continue
        bids = raised(prices.bids[: len(programme.caps)], factor)
        # An ad that has bid its whole price for pairs with no price of their own can get no more.
        is_spent, tried = (bids[0] >= 1) & (not prices.pairs[0]), aims
        bids[0] *= is_left
        offered, tasks = Prices(bids, prices.pairs[: len(bids)] / factor**2), []
        of_block = (pairs["user"] >> 3) % len(blocks)
        for block, (users, share) in enumerate(zip(blocks, shares, strict=True)):
            caps = np.vstack([lacks * share[programme.ads["audience"]], programme.caps[1:]])
            terms = programme._replace(gaps=lacks, caps=caps), offered, listed
            task = partial(_choose, users, pairs[of_block == block], *terms)
            tasks.append(sized(task, 4 * PAIR.itemsize * BLOCK_USERS))
        new = _trimmed(np.concatenate(list(engine.run(tasks))), lacks)
        if limits.seeds_left < len(pairs) + len(new):
            new = new[descending(new["margin"])]
            new = new[new["margin"] > limits.total_prices(len(pairs) + np.arange(len(new)))]
        pairs, programme = np.append(pairs, new), programme.this_wave()
    for users in blocks:
        for array in users:
            engine.discard(array)
    return pairs


def by_ad(pairs: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Sort pairs by their ads, with each ad's highest score first."""
    order, ads = descending(scores), pairs["ad"]
    ads = ads.astype(np.min_scalar_type(ads.max(initial=0)))  # few bits are sorted much faster
    return pairs[order[np.argsort(ads[order], kind="stable")]]


def _trimmed(pairs: np.ndarray, aims: np.ndarray) -> np.ndarray:
    """Keep the pairs with the best margin for each unit won, as many as come nearest to the aim."""
    pairs = by_ad(pairs, pairs["margin"] / pairs["gain"])
    totals = np.bincount(pairs["ad"], pairs["gain"], len(aims))
    middles = np.cumsum(pairs["gain"], dtype=np.float64) - pairs["gain"] / 2
    return pairs[middles <= (np.cumsum(totals) - totals + aims * (1 + 1e-6))[pairs["ad"]]]


def _choose(
    staged: Users,
    taken: np.ndarray,
    programme: Programme,
    prices: Prices,
    listed: Mapping[int, ClickRates],
) -> np.ndarray:
    """Return a block's new PAIRs, beside those `taken` in the passes before."""
    users = with_listed_rates(Users._make(map(np.asarray, staged)), listed)
    who, rivals = taken["user"], programme.ads["rivals"][taken["ad"]]
    pairs = np.append(users.pairs, rows_of(who, taken["ad"], 0))
    pairs = pairs[prices.bids.max(axis=0)[pairs["key"]] > 0]
    holds = np.concatenate([users.holds, rows_of(who, 0, 1), rows_of(who, rivals, 1)[rivals > 0]])
    return Chooser(users._replace(pairs=pairs, holds=holds)).whole_pairs(programme, prices)
