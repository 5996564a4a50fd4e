"""Solving the programme's dual on a sample of users. Its primal is the forecast.

Each budget, daily cap and limit on pairs has a multiplier. An ad's bid is the product of those of
its budgets. Each moves against the excess demand for its limit, as in Sinkhorn's iteration, while
the ties between ads are cooled. A step grows while its excess keeps its sign.
"""

from typing import NamedTuple

import numpy as np

from socialads_spark.planning.market.choice import TEMPERATURE, Choices, Chooser, Prices
from socialads_spark.planning.market.programme import KAPPA, Programme

TEMPERATURES = np.geomspace(0.7, TEMPERATURE, 56)  # of the ties, while every fourth user is asked
LAST_STEPS = 8  # with the whole sample
CLOSE = 0.01  # the share of a limit by which its demand may be off
# Bids are raised by these factors in turn, for the ads that the ones before have left short.
RAISES = (1.03, 1.15, 2.0, np.inf)


class Solution(NamedTuple):
    prices: Prices
    is_short: np.ndarray  # [ads]; whether it bids its whole price
    won: np.ndarray  # [periods, ads]; within every limit
    planned: np.ndarray  # [periods]; pairs


def solve(programme: Programme, sample: Chooser, budgets: np.ndarray | None) -> Solution:
    """With the ads' `budgets` in units, a shortage is shared."""
    gaps, caps, pool = programme.gaps, programme.caps, programme.ads["pool"]
    limits = (gaps, programme.pools, caps, programme.pairs)
    cuts, price = np.cumsum([limit.size for limit in limits])[:-1], programme.ads["price"]
    names = ("gaps", "pools", "caps", "pairs")
    unlimited = programme._replace(**{n: getattr(programme, n) + np.inf for n in names})
    # A pair's price is the inverse of its multiplier, less 1, in units of the mean toll.
    toll = max(float(programme.ads["toll"].mean()), 1e-30)

    def prices_at(logs: np.ndarray) -> tuple[Prices, np.ndarray]:
        of_ads, pools, days, pairs = np.split(np.exp(logs), cuts)
        bids = of_ads * pools[pool] * days.reshape(caps.shape)
        shortfalls = 0 if budgets is None else budgets * (of_ads - 1).clip(0) / KAPPA
        return Prices(bids, toll * (1 / pairs - 1)), (gaps - shortfalls).clip(0)

    logs = np.zeros(cuts[-1] + len(caps))
    highest, steps, before = logs.copy(), logs + 1, logs.copy()
    highest[: len(gaps)] = 0 if budgets is None else np.log1p(KAPPA)
    schedule = [*((t, 4) for t in TEMPERATURES), *[(TEMPERATURE, 1)] * LAST_STEPS]
    while schedule:
        temperature, stride = schedule.pop(0)
        prices, wanted = prices_at(logs)
        won, planned = sample.choose(unlimited, prices, temperature, stride)
        # The ads answer for their shares of a period's pairs, and its price for their number.
        scale = np.minimum(programme.pairs / (planned + 1e-9), 10)
        won *= (scale ** np.where(scale < 1, 1, prices.pairs / (prices.pairs + toll)))[:, None]
        totals = won.sum(axis=0)
        demands = totals, np.bincount(pool, price * totals, len(programme.pools)), won, planned
        supply, demand = (
            np.concatenate(rows, axis=None) + 1e-9 for rows in ((wanted, *limits[1:]), demands)
        )
        errors = np.where((supply > demand) & (logs == highest), 0, np.log(supply / demand))
        if np.abs(errors).max() < CLOSE * stride / 2:  # then it may cool faster
            del schedule[: LAST_STEPS if stride == 1 else min(3, len(schedule) - LAST_STEPS)]
        steps *= np.select([errors * before > 0, errors * before < 0], [1.4, 0.5], 1)
        steps, before = steps.clip(temperature / 2, max(10 * temperature, 1)), errors
        moves = (steps * errors.clip(-1, 1)).clip(-max(temperature, 0.15), max(temperature, 0.15))
        logs = (logs + moves).clip(-12, highest)
    # An ad of a group that its own budget holds back is the better one, and fills before the rest.
    logs[: len(gaps)] += np.log(RAISES[1]) * ((pool > 0) & (logs[: len(gaps)] < -np.log(RAISES[1])))
    prices, wanted = prices_at(logs)
    wanted = np.maximum(wanted, np.minimum(totals, gaps))
    is_short = (prices.bids * (programme.waves > 0)).max(axis=0) >= 1 - CLOSE
    won, planned = _within_limits(programme._replace(gaps=wanted), sample, prices)
    return Solution(prices, is_short, won, planned)


def raised(bids: np.ndarray, factor: float | np.ndarray) -> np.ndarray:
    """Return higher bids, up to the ads' whole price."""
    return np.maximum(bids, np.minimum(bids * factor, 1))


def _within_limits(programme: Programme, sample: Chooser, prices: Prices) -> Choices:
    """Let the sample choose until each limit is reached. The dual is rough, so bids may rise."""
    of_pairs, of_ads = (np.full(count, RAISES[0]) for count in prices.bids.shape)
    ads, tries = programme.ads, []
    for factor in (*RAISES[1:], np.inf):
        bids = raised(prices.bids, of_ads)
        tries.append(choices := sample.choose(programme, Prices(bids, prices.pairs / of_pairs)))
        won = choices.won.sum(axis=0)
        is_left = won < (1 - CLOSE) * np.minimum(programme.gaps, programme.caps.sum(axis=0))
        spent = np.bincount(ads["pool"], ads["price"] * won, len(programme.pools))
        is_left &= (spent < (1 - CLOSE) * programme.pools)[ads["pool"]]
        is_unsold = (choices.planned < (1 - CLOSE) * programme.pairs) & (prices.pairs > 0)
        if not (is_left & ((bids.min(axis=0) < 1) | is_unsold.any())).any():
            break
        of_ads[is_left], of_pairs[is_unsold] = factor, factor
    return max(tries, key=lambda choices: np.sum(ads["weight"] * choices.won))
