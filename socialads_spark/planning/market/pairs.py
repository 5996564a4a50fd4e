"""Choosing this wave's pairs on the workers, a block of users to each task.

Each block gets an even part of every ad's aim. What the blocks return is trimmed to the aims and to
the limit on pairs. Ads that are left short then choose again, at higher bids.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from socialads_spark.campaign.clicks import ClickRates
from socialads_spark.engines.base import Engine
from socialads_spark.planning.market.choice import PAIR, Chooser, Prices
from socialads_spark.planning.market.prices import RAISES, raised
from socialads_spark.planning.market.programme import Programme
from socialads_spark.planning.market.users import Population, Users, rows_of, with_listed_rates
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
    blocks, pairs = population.blocks(engine.staging.hold), np.empty(0, PAIR)
    programme = programme._replace(paces=np.full(len(aims), np.inf), pools=programme.pools + np.inf)
    is_spent, tried = np.zeros(len(aims), np.bool_), aims
    for factor in RAISES:
        aims = aims if factor < RAISES[2] else ceilings
        lacks = (aims - np.bincount(pairs["ad"], pairs["gain"], len(aims))) * (aims > 0)
        is_left = lacks > 1e-3 * aims
        is_left &= ~is_spent | (aims > tried)
        if not is_left.any() or (limits.are_hard and len(pairs) >= limits.seeds_left):
            break
        bids = raised(prices.bids[: len(programme.caps)], factor)
        # An ad that has bid its whole price for pairs with no price of their own can get no more.
        is_spent, tried = (bids[0] >= 1) & (not prices.pairs[0]), aims
        bids[0] *= is_left
        caps = np.vstack([lacks / len(blocks), programme.caps[1:]])
        offered = Prices(bids, prices.pairs[: len(bids)] / factor**2)
        terms = programme._replace(gaps=lacks, caps=caps), offered, population.listed
        of_block = (pairs["user"] >> 3) % len(blocks)
        size = int(min(4 * PAIR.itemsize * population.day.campaign.users, 1 << 40)) // len(blocks)
        tasks = [
            _Choose(users, pairs[of_block == k], *terms, size) for k, users in enumerate(blocks)
        ]
        new = _trimmed(np.concatenate(list(engine.run(tasks))), lacks)
        if limits.seeds_left < len(pairs) + len(new):
            new = new[descending(new["margin"])]
            new = new[new["margin"] > limits.total_prices(len(pairs) + np.arange(len(new)))]
        pairs, programme = np.append(pairs, new), programme.this_wave()
    for block in blocks:
        for array in block:
            engine.discard(array)
    return pairs


def _trimmed(pairs: np.ndarray, aims: np.ndarray) -> np.ndarray:
    """Keep the pairs with the best margin for each unit won, as many as come nearest to the aim."""
    order = descending(pairs["margin"] / pairs["gain"])
    ads = pairs["ad"][order].astype(np.min_scalar_type(len(aims)))
    pairs = pairs[order[np.argsort(ads, kind="stable")]]
    totals = np.bincount(pairs["ad"], pairs["gain"], len(aims))
    middles = np.cumsum(pairs["gain"], dtype=np.float64) - pairs["gain"] / 2
    return pairs[middles <= (np.cumsum(totals) - totals + aims * (1 + 1e-6))[pairs["ad"]]]


@dataclass(frozen=True)
class _Choose:
    users: Users
    taken: np.ndarray  # PAIR; of these users, in the passes before
    programme: Programme
    prices: Prices
    listed: Mapping[int, ClickRates]
    result_bytes: int

    def __call__(self) -> np.ndarray:
        users = with_listed_rates(Users(*map(np.asarray, self.users)), self.listed)
        who, ads = self.taken["user"], self.taken["ad"]
        rivals, bids = self.programme.ads["rivals"][ads], self.prices.bids.max(axis=0) > 0
        pairs = np.append(users.pairs, rows_of(who, ads, 0))
        holds = [users.holds, rows_of(who, 0, 1), rows_of(who, rivals, 1)[rivals > 0]]
        users = users._replace(pairs=pairs[bids[pairs["key"]]], holds=np.concatenate(holds))
        return Chooser(users).whole_pairs(self.programme, self.prices)
