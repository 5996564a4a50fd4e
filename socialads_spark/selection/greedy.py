"""The one rule that picks seeds: a lazy greedy, known as CELF (Leskovec et al., 2007).

An ad's best user brings the most engagements for each unit of cost, which is the price of a seed
plus the user's risk and penalty. Users wait in the order of their scores with no seeds, which
bound their later ones. They enter a heap only when that bound could win.
"""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from socialads_spark.jit.compiled import helper, kernel
from socialads_spark.jit.intrinsics import prefetch
from socialads_spark.jit.packed import Packed, item_at
from socialads_spark.selection.attention import AttentionArrays, shift_load
from socialads_spark.selection.coverage import add_seed, gain_at
from socialads_spark.selection.heap import least, new_heap, pop, push
from socialads_spark.selection.plan import AdArrays, Plan

NOTHING = 1e-9  # engagements; a smaller gain is rounding error
# To an aim, and for all ads together. With more, an ad would lose the cache at each seed.
TURNS, ALL_TURNS = 256, 1 << 15
AHEAD = 8  # candidates, by which one is fetched from memory before it is needed


class Rule(NamedTuple):
    """How `fill` judges a seed."""

    by_money: bool = False  # the ad whose seed earns most goes first, and only ties take turns
    from_below: bool = False  # no seed may overshoot, or leave a gap that nobody fits
    overshoot_cost: float = 1.0  # of an engagement past the aim
    most_seeds: float = math.inf


def fill(plan: Plan, ads: Collection[int], rule: Rule) -> None:
    """Add seeds to these ads while any gains more than it costs."""
    numbers = np.array([plan.ads[ad] for ad in sorted(ads)], np.int64)
    scratch = new_heap(len(numbers)), np.zeros(len(numbers), np.int64)
    _fill(plan.arrays, plan.terms, plan.attention.arrays, numbers, rule, *scratch)


def fill_to_fit(plan: Plan, ads: Collection[int], by_money: bool = True) -> None:
    """Fill from below while seeds are plenty, as a gap can be topped up but not an overshoot."""
    rule = Rule(by_money, overshoot_cost=plan.overshoot_cost)
    plenty = float(plan.limits.seeds_left - len(ads))
    fill(plan, ads, rule._replace(from_below=True, most_seeds=plenty))
    fill(plan, ads, rule)


@helper
def _judge(
    ad: AdArrays, terms: Any, prices: np.ndarray, rule: Rule, place: int
) -> tuple[float, float, float]:
    """Return a candidate's score, which is 0 if it is of no use, its net money and its risk."""
    adds, gap = gain_at(ad.coverage, place), terms["aim"] - ad.coverage.totals[0]["engagements"]
    left, slack = gap - adds, terms["slack"]
    if rule.from_below and (left < -slack or slack < left < terms["smallest"] - slack):
        return 0.0, 0.0, 0.0
    sold = adds if left >= 0 else gap + rule.overshoot_cost * left
    risk = ad.risks[place] * adds if len(ad.risks) else 0.0
    penalty = prices[ad.coverage.users[place]] / terms["cpe"]
    net = terms["cpe"] * (sold - risk - penalty)
    if net <= terms["cpe"] * NOTHING:
        return 0.0, 0.0, 0.0
    cost = terms["price"] + risk + penalty
    return np.float64(np.float32(sold / cost)), net, risk


@kernel
def _fill(
    ads: Packed,
    all_terms: np.ndarray,
    attention: AttentionArrays,
    numbers: np.ndarray,
    rule: Rule,
    turns: np.ndarray,
    entered: np.ndarray,
) -> None:
    """Let the ads `numbers` pick in turn, whichever is furthest behind by the heap `turns`.

    `ads` are AdArrays, and `all_terms` TERMS [ads]. An ad's heap holds those of its candidates
    that have `entered`, as (-score when last judged, 0, position in its order).
    """
    ledger, rounds = attention.ledger[0], min(TURNS, max(ALL_TURNS // max(len(numbers), 1), 16))
    for k in range(len(numbers)):
        item_at(ads, numbers[k]).heap[0, 0] = 0
        push(turns, (-math.inf, -math.inf, float(k)))
    while turns[0, 0] and ledger["seeds"] < rule.most_seeds and ledger["total_price"] < math.inf:
        k = pop(turns)
        ad, terms = item_at(ads, numbers[k]), all_terms[numbers[k]]
        coverage, order, scores, _, heap = ad
        totals, position = coverage.totals[0], np.int64(0)
        score = net = risk = 0.0  # of the candidate in hand, if there is a score
        while terms["aim"] - totals["engagements"] > terms["slack"]:
            gap, best = terms["aim"] - totals["engagements"], (-score, 0.0, float(position))
            totals["work"] += 4
            waiting = scores[entered[k]] if entered[k] < len(order) else np.float32(0)
            bound = np.float64(min(waiting, np.float32(gap / terms["price"])))
            if not score > 0 or bound > score or least(heap) < best:
                if score > 0:
                    push(heap, best)
                if bound > max(-least(heap)[0], 0.0):
                    position, entered[k] = entered[k], entered[k] + 1
                    _fetch(ad, attention, position)
                elif heap[0, 0]:
                    position = pop(heap)
                else:
                    break
                score, net, risk = _judge(ad, terms, attention.price, rule, order[position])
                continue
            if net <= ledger["total_price"] or ledger["seeds"] >= rule.most_seeds:
                break
            turn = (-net if rule.by_money else 0.0, -np.ceil(rounds * gap / terms["aim"]), float(k))
            if turn[:2] > least(turns)[:2]:
                push(heap, best)
                push(turns, turn)
                break
            place = np.int64(order[position])
            add_seed(coverage, np.int64(coverage.users[place]), place)
            shift_load(attention, np.int64(coverage.users[place]), np.int64(1))
            terms["risk"], score = terms["risk"] + risk, 0.0


@helper
def _fetch(ad: AdArrays, attention: AttentionArrays, position: int) -> None:
    coverage, last = ad.coverage, len(ad.order) - 1
    place = np.uint64(ad.order[min(position + 2 * AHEAD, last)])
    prefetch(coverage.users, place)
    prefetch(coverage.means, place)
    prefetch(coverage.seeded, place)
    prefetch(ad.risks, place)
    user = np.uint64(coverage.users[ad.order[min(position + AHEAD, last)]])
    prefetch(attention.price, user)
    prefetch(attention.load, user)
    prefetch(attention.room, user)
