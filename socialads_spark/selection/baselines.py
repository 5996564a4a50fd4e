"""Simple rules to compare with: each ad takes users in a fixed order until its budget is full."""

from collections.abc import Callable

import numpy as np

from socialads_spark.jit.compiled import kernel
from socialads_spark.jit.packed import Packed, item_at
from socialads_spark.selection.attention import AttentionArrays, shift_load
from socialads_spark.selection.coverage import add_seed, gain_at, is_taken, place_of
from socialads_spark.selection.heap import new_heap, pop, push
from socialads_spark.selection.plan import Plan


def fill_in_order(plan: Plan, scores: Callable[[int], np.ndarray], take_turns: bool) -> None:
    """Fill the ads by `scores(ad)`, which is NaN for users whom the ad may not be shown.

    The ads take turns, or the highest score of all goes first. The limits are never passed, and a
    user who would leave a budget further off is passed over.
    """
    shape = (len(plan.ads), len(plan.attention.load))
    orders, priorities = np.empty(shape, np.uint32), np.empty((0, 0) if take_turns else shape)
    ends = np.empty(len(orders), np.int64)
    for ad in plan.ads:
        priority = -scores(ad)
        orders[ad], ends[ad] = np.argsort(priority, kind="stable"), np.isfinite(priority).sum()
        if not take_turns:
            priorities[ad] = priority[orders[ad]]
    scratch = new_heap(len(ends)), np.zeros_like(ends)
    _fill(plan.arrays, plan.terms, plan.attention.arrays, orders, ends, priorities, *scratch)


@kernel
def _fill(
    ads: Packed,
    terms: np.ndarray,
    attention: AttentionArrays,
    orders: np.ndarray,
    ends: np.ndarray,
    priorities: np.ndarray,
    heap: np.ndarray,
    turns: np.ndarray,
) -> None:
    """Merge the ads' `orders`, uint32 [ads, users], by their `priorities` or else by turns."""
    ledger = attention.ledger[0]
    for number in range(len(ends)):
        if ends[number]:
            push(heap, (priorities[number, 0] if len(priorities) else 0.0, 0.0, float(number)))
    while heap[0, 0] and ledger["seeds"] < ledger["seeds_left"]:
        number = pop(heap)
        coverage, user = item_at(ads, number).coverage, np.int64(orders[number, turns[number]])
        gap = terms[number]["aim"] - coverage.totals[0]["engagements"]
        place = place_of(coverage.users, user)
        if gap <= terms[number]["slack"]:
            continue
        is_free = attention.load[user] < attention.room[user] and not is_taken(coverage, user)
        if is_free and gain_at(coverage, place) < 2 * gap:
            add_seed(coverage, user, place)
            shift_load(attention, user, np.int64(1))
        turns[number] += 1
        if turns[number] < ends[number]:
            taken = np.float64(coverage.totals[0]["seeds"])
            priority = priorities[number, turns[number]] if len(priorities) else taken
            push(heap, (priority, 0.0, float(number)))
