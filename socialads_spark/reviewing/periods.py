"""The figures of a period: those up to its end, less those up to its start.

Money is rounded to its minor unit only as a sum up to a time, so periods add up to the whole.
"""

import math
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
from babel.numbers import get_currency_precision

from socialads_spark.campaign.ads import Ad, grouped
from socialads_spark.campaign.billing.account import COUNTS, Account, totals
from socialads_spark.campaign.billing.ledger import Ledger
from socialads_spark.campaign.clock import Clock
from socialads_spark.errors import InputError
from socialads_spark.progress import quoted

Figures = dict[str, np.ndarray]  # each has a number for each ad; money is in minor units


def decimals_of(currency: str | None) -> int:
    return get_currency_precision(currency) if currency else 2


def scales_of(ads: Sequence[Ad]) -> np.ndarray:
    """Return the minor units in one unit of each ad's currency."""
    return np.array([10.0 ** decimals_of(ad.currency) for ad in ads])


def nudged(amounts: Any) -> Any:
    """A sum of floats may fall just short of a half or a whole, so raise it by its likely error."""
    return amounts + np.minimum(1e-11 * np.abs(amounts), 1e-3)


def rounded(amounts: np.ndarray) -> np.ndarray:
    """Round halves away from zero."""
    return np.sign(amounts) * np.floor(nudged(np.abs(amounts)) + 0.5) + 0.0


def figures_until(
    moment: float, ads: Sequence[Ad], accounts: Sequence[Account], ledger: Ledger, clock: Clock
) -> Figures:
    """Return each ad's counts and money before a moment. What is stored stays as it was rounded."""
    before, scales = [], scales_of(ads)
    closed, is_open = np.zeros(len(ads)), np.zeros(len(ads), np.bool_)
    for number, (ad, account) in enumerate(zip(ads, accounts, strict=True)):
        postings = account.postings[account.postings["first"] < moment]
        if (postings["last"] >= moment).any():
            raise InputError(
                f"The stored statements of {quoted(ad.id)} have one sum for a span that "
                f"{datetime.fromtimestamp(moment, clock.zone)} cuts in two. Give --since and --now "
                "the `now` of a stored statement, or bill the period again with --restate."
            )
        before.append(postings)
        if stored := ledger.latest(ad.id, moment):
            closed[number] = round(stored["billed_to_date"] * scales[number], 6)
            postings = postings[postings["last"] >= stored["now"].timestamp()]
        is_open[number] = postings["billed"].any()
    exact, given = (totals(before, name) * scales for name in ("billed", "given_away"))
    billed = closed + is_open * np.floor(nudged(exact) - closed + 0.5)
    _keep_to_budgets(billed, exact, np.where(is_open, closed, np.nan), ads, scales)
    given = np.where(given > 1e-6, rounded(given) + rounded(rounded(exact) - billed), 0).clip(0)
    credits = rounded(totals(before, "credits") * scales)
    money = {"billed": billed, "given_away": given, "credits": credits}
    return {name: totals(before, name) for name in COUNTS} | money


def _keep_to_budgets(
    billed: np.ndarray, exact: np.ndarray, closed: np.ndarray, ads: Sequence[Ad], scales: np.ndarray
) -> None:
    """Mend `billed` where rounding passes a budget, or misses a group's that is spent.

    `closed` is NaN for an ad that has had nothing since its last statement, and so cannot change.
    """
    budgets = nudged(np.array([ad.budget for ad in ads]) * scales)
    most = np.where(exact <= budgets, np.floor(budgets), np.inf)
    billed -= (billed > most) & (billed > closed)
    for members in map(np.array, grouped([ad.budget_group for ad in ads]).values()):
        budget, total = ads[members[0]].group_budget * scales[members[0]], exact[members].sum()
        over = billed[members].sum() - math.floor(nudged(budget))
        if total > budget + 0.01 or (over < 0 and total < budget - 0.01):
            continue
        step = np.sign(over)
        for _ in range(int(abs(over))):
            moved = billed[members] - step
            can = members[(moved >= closed[members]) & (moved <= most[members])]
            if len(can):
                billed[can[np.argmax(step * (billed - exact)[can].round(6))]] -= step
