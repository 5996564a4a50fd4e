"""Algorithms 1 to 4 of Tang and Yuan, "Optimizing Ad Allocation in Social Advertising"."""

import numpy as np

from socialads_spark.selection.double_greedy import double_greedy
from socialads_spark.selection.greedy import Rule, fill
from socialads_spark.selection.plan import Plan

ROUNDING = 1e-9  # as a share of an aim


def algorithm_1(plan: Plan) -> None:
    """Fill an empty plan by the greedy on revenue, within hard limits."""
    plan.terms["slack"] = ROUNDING * plan.terms["aim"]
    plan.rank(plan.ads, 1.0)
    fill(plan, plan.ads, Rule(by_money=True, overshoot_cost=0.0))


def algorithm_2(plan: Plan) -> None:
    """Run Algorithm 1, after which a full ad may drop its last seed."""
    algorithm_1(plan)
    for ad in plan.ads:
        if plan.coverages[ad].count:
            _drop_if_no_worse(plan, ad, -1)


def algorithm_4(plan: Plan, rng: np.uint64) -> None:
    """Run Algorithm 3, the double greedy, after which a full ad may drop its weakest seed."""
    for ad, users in enumerate(double_greedy(plan, rng)):
        if len(plan.coverages[ad].arrays.taken):  # an earlier rival may have some of them
            users = users[plan.coverages[ad].gains(users) > 0]
        if len(users):
            plan.add(ad, users)
            _drop_if_no_worse(plan, ad, int(np.argmin(plan.coverages[ad].losses())))


def _drop_if_no_worse(plan: Plan, ad: int, rank: int) -> None:
    """Drop this seed of an ad that reached its budget, if utility does not fall."""
    coverage, gap, rounding = plan.coverages[ad], plan.gap(ad), ROUNDING * plan.terms[ad]["aim"]
    if gap <= rounding and abs(gap + coverage.losses()[rank]) <= abs(gap) + rounding:
        plan.drop(ad, coverage.seeds[rank])
