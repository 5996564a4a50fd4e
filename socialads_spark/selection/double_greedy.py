"""The paper's Algorithm 3: the randomised double greedy on revenue less cost."""

import math
from typing import NamedTuple

import numpy as np

from socialads_spark.diffusion.streams import STEP, uniform
from socialads_spark.jit.compiled import allocating_kernel, helper
from socialads_spark.selection.attention import step_price
from socialads_spark.selection.coverage import CoverageArrays
from socialads_spark.selection.plan import Plan


class _Pairs(NamedTuple):
    """The limits, and how much of them is used. Row 0 is of the pairs taken so far, and row 1 of
    those not yet rejected."""

    is_open: np.ndarray  # bool, [users]
    room: np.ndarray  # int32, [users]
    load: np.ndarray  # int32, [2, users]
    totals: np.ndarray  # int64, [2]
    ledger: np.ndarray  # of `Attention`, for the limit on all seeds and the penalties


def double_greedy(plan: Plan, rng: np.uint64) -> list[np.ndarray]:
    """Return each ad's users. All pairs form one ground set, as the cost couples the ads.

    A pair in no RR set gains nothing and would be dropped, so it is left out from the start.
    """
    is_open, (room, _, _, ledger) = plan.limits.attention > 0, plan.attention.arrays
    load = np.zeros((2, len(room)), np.int32)
    for coverage in plan.coverages:
        load[1, coverage.rating.users] += is_open[coverage.rating.users]
    pairs, chosen = _Pairs(is_open, room, load, load.sum(axis=1), ledger), []
    for coverage, terms in zip(plan.coverages, plan.terms, strict=True):
        taken = np.zeros(len(coverage.rating.users), np.bool_)
        rng = _decide(coverage.arrays, terms["cpe"], terms["aim"], pairs, np.uint64(rng), taken)
        chosen.append(coverage.rating.users[taken])
    return chosen


@helper
def _shift(
    sets: np.ndarray, weights: np.ndarray, ctr: float, sign: int, sure: np.ndarray, logs: np.ndarray
) -> float:
    """Add a seed to its sets or take it out. Returns the weight of them that the others miss.

    A set's chance of a miss is held as a logarithm: over all its members, it would underflow.
    """
    step = 0.0 if ctr == 1 else math.log1p(-ctr)
    missed = 0.0
    for number in sets:
        if sign > 0 and sure[number] == 0:
            missed += weights[number] * math.exp(logs[number])
        sure[number] += sign * (ctr == 1)
        logs[number] += sign * step
        if sign < 0 and sure[number] == 0:
            missed += weights[number] * math.exp(logs[number])
    return missed


@allocating_kernel
def _decide(
    coverage: CoverageArrays,
    cpe: float,
    aim: float,
    pairs: _Pairs,
    rng: np.uint64,
    taken: np.ndarray,
) -> np.uint64:
    """Fill `taken`, bool [places], by the double greedy of Buchbinder et al. (2012)."""
    users, _, alone, _, _, starts, sets, ctr, _, weights = coverage[:10]
    (is_open, room, load, totals, _), ledger = pairs, pairs.ledger[0]
    user_penalty, total_penalty = ledger["user_penalty"], ledger["total_penalty"]
    seeds_left, set_value, budget = (
        ledger["seeds_left"],
        cpe * coverage.totals[0]["unit"],
        cpe * aim,
    )
    sure, logs = np.zeros((2, len(weights)), np.int32), np.zeros((2, len(weights)))
    low = high = 0.0  # the value of the taken pairs, and of those not rejected
    for place in range(len(users)):
        if is_open[users[place]]:
            its_sets = sets[starts[place] : starts[place + 1]]
            missed = _shift(its_sets, weights, ctr[place], 1, sure[1], logs[1])
            high += set_value * ctr[place] * (missed + alone[place])
    rounding = 1e-9 * budget
    for place in range(len(users)):
        user = users[place]
        if not is_open[user]:
            continue
        its_sets, worth = sets[starts[place] : starts[place + 1]], set_value * ctr[place]
        gain = worth * (_shift(its_sets, weights, ctr[place], 1, sure[0], logs[0]) + alone[place])
        loss = worth * (_shift(its_sets, weights, ctr[place], -1, sure[1], logs[1]) + alone[place])
        for_adding = min(low + gain, budget) - min(low, budget)
        for_adding -= step_price(user_penalty, np.float64(load[0, user]) - room[user])
        for_adding -= step_price(total_penalty, totals[0] - seeds_left)
        for_dropping = min(high - loss, budget) - min(high, budget)
        for_dropping += step_price(user_penalty, load[1, user] - 1.0 - room[user])
        for_dropping += step_price(total_penalty, totals[1] - 1 - seeds_left)
        rng += STEP
        # Where neither side gains the user is dropped: adding would flood a budget that is met.
        if for_adding > min(rounding, 1e-9 * worth) and uniform(rng) < for_adding / (
            for_adding + max(for_dropping, 0.0)
        ):
            taken[place] = True
            _shift(its_sets, weights, ctr[place], 1, sure[1], logs[1])
            low += gain
            load[0, user] += 1
            totals[0] += 1
        else:
            _shift(its_sets, weights, ctr[place], -1, sure[0], logs[0])
            high -= loss
            load[1, user] -= 1
            totals[1] -= 1
    return rng
