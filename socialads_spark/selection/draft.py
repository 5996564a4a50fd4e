"""Choosing ads' seeds from nothing, at the price for a seed at which they miss least.

At a low price, ads take many steady users. A high one makes them take few large ones, which is
better where seeds or attention run out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from socialads_spark.selection.greedy import fill_to_fit
from socialads_spark.selection.plan import Plan

# The search's first and last steps. Within the last, the number of seeds hardly changes.
FIRST_STEP, LAST_STEP = 4.0, 1.05
SEARCH_WORK = 30_000_000  # candidates ranked, after which no finer price is tried: seconds
FAR_SHORT = 0.05  # of an aim; a smaller shortfall is not worth favouring the ads that pay most


class _Draft(NamedTuple):
    loss: float
    risk: float  # the part of the loss that is only roughly known
    price: float
    has_short: bool  # whether an ad is far short
    is_full: bool  # whether the seeds ran out at that price, or an ad found too few users
    seeds: list[np.ndarray]


def draft(plan: Plan, ads: Sequence[int], least_prices: np.ndarray, may_favour: bool) -> None:
    """Give these ads new seeds. `least_prices` are in engagements, and other prices in money.

    The ads take turns, which shares out a shortage. If the plan `may_favour` some, the seeds that
    earn most go first wherever that misses by less.
    """
    ads = list(ads)
    cpe, aims, slacks = (plan.terms[name][ads] for name in ("cpe", "aim", "slack"))
    lowest, negligible = float(np.min(least_prices * cpe)), float(np.sum(cpe * slacks)) / 20
    work, candidates = 0, sum(len(plan.coverages[ad].rating.users) for ad in ads)

    def at(price: float, by_money: bool = False) -> _Draft:
        nonlocal work
        work += candidates
        plan.clear(ads)
        plan.rank(ads, np.maximum(least_prices, price / cpe))
        fill_to_fit(plan, ads, by_money)
        miss = np.sum(cpe * np.maximum(plan.miss(plan.gaps()[ads]), slacks))
        risk = float(np.sum(cpe * plan.terms["risk"][ads]))
        seeds = [plan.coverages[ad].seeds for ad in ads]
        has_short = any(is_far_short(plan, ad) for ad in ads)
        is_full = plan.attention.total_price > price or (has_short and work < SEARCH_WORK / 8)
        return _Draft(float(miss) + risk + plan.paid, risk, price, has_short, is_full, seeds)

    last = best = at(lowest)
    # With no risks and no penalties, every price gives the same order.
    matters = not plan.limits.are_hard or any(plan.coverages[ad].rating.risks for ad in ads)
    step = FIRST_STEP
    while matters and last.price < np.max(cpe * aims):
        last = at(last.price * step)  # past any plateau, for as long as the seeds run out
        best = last if last.loss < best.loss - negligible else best
        if best is not last and (not last.is_full or last.loss > best.loss + negligible):
            break
    while best.price > lowest and step > LAST_STEP and work < SEARCH_WORK:
        step, start = step**0.5, best
        for factor in (step, 1 / step):
            while (last := at(best.price * factor)).loss < best.loss - negligible:
                best = last
            if best is not start:
                break
    if may_favour and best.has_short:
        last = at(best.price, by_money=True)
        best = last if last.loss < (1 - 1e-9) * best.loss - best.risk else best
    if last is not best:
        plan.clear(ads)
        for ad, seeds in zip(ads, best.seeds, strict=True):
            plan.add(ad, seeds)


def is_short(plan: Plan, ad: int) -> bool:
    """Say whether an ad lacks more of its aim than the lumpiness of seeds explains."""
    return plan.gap(ad) > max(2 * plan.terms[ad]["slack"], 1)


def is_far_short(plan: Plan, ad: int) -> bool:
    return plan.gap(ad) > max(FAR_SHORT * plan.terms[ad]["aim"], 1)
