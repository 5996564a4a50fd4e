"""How much of each charge the budgets allow. The rest is given away.

Charges are settled in the order of their times, so that none depends on a later one:

    billed = min(value, room in the ad's budget, in its day's, and in its group's)

Charges of one moment share what a group has left pro rata. A credit makes room again in the totals,
but not in a day. It gives back no more than the ad was billed, and nothing for an engagement that
was given away.
"""

from collections.abc import Sequence

import numpy as np

from socialads_spark.campaign.ads import Ad, grouped
from socialads_spark.campaign.billing.account import GIVEN_AWAY, Account, totals
from socialads_spark.campaign.billing.charges import Charges
from socialads_spark.campaign.clock import Clock
from socialads_spark.jit.compiled import kernel

DUST = 1e-12  # of a budget; what sums of floats leave over


def pools_of(ads: Sequence[Ad]) -> list[list[int]]:
    """Return the ads that are settled together: each budget group, and each other ad alone."""
    alone = [[number] for number, ad in enumerate(ads) if ad.budget_group is None]
    return sorted([*alone, *grouped([ad.budget_group for ad in ads]).values()])


def settle(
    pool: Sequence[Ad], accounts: Sequence[Account], charges: Sequence[Charges], clock: Clock | None
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return what each ad's charges are billed, and the keys of the users who were given away."""
    times, values, keys = map(np.concatenate, zip(*charges, strict=True))
    members = list(zip(pool, accounts, charges, strict=True))
    days, rooms, budgets = zip(*(_days(ad, a, c.times, clock) for ad, a, c in members), strict=True)
    distinct, users = zip(*(np.unique(c.keys, return_inverse=True) for c in charges), strict=True)
    states = [account.states(known) for account, known in zip(accounts, distinct, strict=True)]
    is_given = np.append(np.concatenate(states) == GIVEN_AWAY, False)
    ad, user = np.repeat(range(len(pool)), list(map(len, users))), _joined(users, distinct)
    times, user = np.nan_to_num(times, nan=-np.inf), np.where(keys, user, -1)
    order = np.lexsort((keys, values, ad, values < 0, times))
    rows = [column[order] for column in (times, values, ad, _joined(days, rooms), user)]
    so_far = totals([account.postings for account in accounts], "billed")
    group_room, billed = float(pool[0].group_budget - so_far.sum()), np.empty(len(order))
    _settle(*rows, *map(np.concatenate, (budgets, rooms)), so_far, group_room, is_given, billed)
    billed[order], cuts = billed.copy(), np.cumsum(list(map(len, users)))[:-1]
    return np.split(billed, cuts), [k[k != 0] for k in np.split(keys * is_given[user], cuts)]


def _joined(places: Sequence[np.ndarray], lists: Sequence[np.ndarray]) -> np.ndarray:
    """Turn the places within each list into places within all the lists together."""
    starts = np.cumsum([0, *map(len, lists[:-1])])
    return np.concatenate([part + start for part, start in zip(places, starts, strict=True)])


def _days(
    ad: Ad, account: Account, times: np.ndarray, clock: Clock | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each charge's place among the days, their room, and the ad's total budget in each."""
    # A daily budget of 0 pauses an ad from now on. It says nothing of the days on which it ran.
    if clock is None or not 0 < ad.terms.daily_budget < np.inf:
        return np.zeros(len(times), np.int64), np.array([np.inf]), np.array([float(ad.budget)])
    days, slots = np.unique(clock.days_of(times), return_inverse=True)
    closed = account.postings
    used = ((days[:, None] == closed["day"]) * (closed["billed"] + closed["credits"])).sum(axis=1)
    rooms = np.where(np.isnan(days), np.inf, ad.terms.daily_budget - used)
    # A statement of format 4 has no sums by day, so each day that it covers is taken as full.
    undated = closed[np.isnan(closed["day"]) & (closed["billed"] > 0)]
    rooms[days < clock.day_of(undated["last"].max(initial=-np.inf) + 1)] = 0
    # The days after its end bring no new budget. They may use what its own days have left.
    first, last = clock.day_of(ad.terms.start), clock.day_of(ad.terms.end - 1e-3)
    in_all = min(ad.budget, ad.terms.daily_budget * (last - first + 1))
    return slots, rooms, np.where(days > last, in_all, float(ad.budget))


@kernel
def _settle(
    times: np.ndarray,
    values: np.ndarray,
    ads: np.ndarray,
    days: np.ndarray,
    users: np.ndarray,
    budgets: np.ndarray,
    day_rooms: np.ndarray,
    so_far: np.ndarray,
    group_room: float,
    is_given: np.ndarray,
    billed: np.ndarray,
) -> None:
    """Fill `billed`. A user of -1 has the last place in `is_given`, which stays false."""
    begin = 0
    while begin < len(times):
        end, wanted = begin, 0.0
        while end < len(times) and times[end] == times[begin] and values[end] >= 0:
            room = min(budgets[days[end]] - so_far[ads[end]], day_rooms[days[end]])
            billed[end] = min(values[end], room) if room > DUST * so_far[ads[end]] else 0.0
            so_far[ads[end]] += billed[end]
            day_rooms[days[end]] -= billed[end]
            wanted += billed[end]
            end += 1
        share = 1.0 if wanted <= group_room else max(group_room, 0.0) / wanted if wanted else 0.0
        group_room = group_room - wanted if share == 1 else min(group_room, 0.0)
        has_no_room = False
        for row in range(begin, end):
            cut = billed[row] * (1 - share)
            billed[row] -= cut
            so_far[ads[row]] -= cut
            day_rooms[days[row]] += cut
            if row == begin or ads[row] != ads[row - 1]:
                has_no_room = billed[row] <= 1e-9 * values[row]
            is_given[users[row]] = has_no_room and users[row] >= 0
        if end == begin:
            back = 0.0 if is_given[users[end]] else min(-values[end], max(so_far[ads[end]], 0.0))
            billed[end] = -back
            so_far[ads[end]] -= back
            group_room += back
            end += 1
        begin = end


def is_spent(ads: Sequence[Ad], billed: np.ndarray) -> np.ndarray:
    """Say of each ad whether it, or its group, has been billed all of its budget."""
    spent = billed >= (1 - 1e-9) * np.array([ad.budget for ad in ads])
    for members in grouped([ad.budget_group for ad in ads]).values():
        spent[members] |= billed[members].sum() >= (1 - 1e-9) * ads[members[0]].group_budget
    return spent


def budgets_of(ads: Sequence[Ad], values: np.ndarray, wishes: np.ndarray | float = 1) -> np.ndarray:
    """Return each ad's budget, which in a group is its part of the group's.

    That part is the money in `values` that it has been billed or is sure to win, cut pro rata where
    that is too much for the group, and a share of the rest by its `wishes`.
    """
    budgets = np.array([ad.budget for ad in ads])
    wishes = np.broadcast_to(wishes, len(ads))
    for members in grouped([ad.budget_group for ad in ads]).values():
        total, caps = ads[members[0]].group_budget, budgets[members]
        parts = np.minimum(values[members], caps)
        if parts.sum() > total:
            parts *= total / parts.sum()
        for weights in (wishes[members], np.ones(len(members))):
            while (weights := weights * (parts < caps)).any() and parts.sum() < (1 - 1e-12) * total:
                more = (total - parts.sum()) * weights / weights.sum()
                parts = np.minimum(parts + more, caps)
        budgets[members] = parts
    return budgets
