"""`--objective average`: seeds are trimmed and topped up until their mean is on the target."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from socialads_spark.measuring.simulator import SMALL_CASCADE
from socialads_spark.planning.check import Estimate, check
from socialads_spark.planning.rate import Rater
from socialads_spark.planning.select import (
    MANY_SEEDS,
    MOST_ROUNDS,
    allocation_of,
    draft_anew,
    empty_plan,
    search,
)
from socialads_spark.planning.sweeps import with_large_cascades
from socialads_spark.planning.wave import Allocation, Wave
from socialads_spark.selection.draft import is_far_short
from socialads_spark.selection.local_search import Misses, attempt, refit
from socialads_spark.selection.plan import Plan
from socialads_spark.selection.ratings import Rating

FEW_USERS = 1000  # on so few, RR sets cost nothing and allow a search
MOST_OVERLAP = 0.06  # of their means that seeds may lose; RR sets would need noticeably fewer
MOST_CUT_OFF = 0.25  # and that they may gain by paths longer than sweeps follow
SLACK = 0.3  # of an ad's tolerance: the gap to leave


def plan_for_average(wave: Wave) -> Allocation:
    plan, rater, estimates = empty_plan(wave), Rater(wave), dict[int, Estimate]()
    ratings, has_searched = _first_ratings(wave, rater), False
    for _ in range(MOST_ROUNDS):
        kept = {ad: known for ad, known in estimates.items() if ad not in ratings}
        with wave.progress.stage("select"):
            plan.rate(ratings)
            _select(wave, plan, kept)
        estimates = check(wave, plan, kept)
        ratings = _finer_ratings(rater, plan, estimates)
        if ratings or any(known.is_new for known in estimates.values()):
            continue
        are_sampled = estimates and rater.sampled.issuperset(estimates)
        if has_searched or not are_sampled or plan.attention.seeds >= MANY_SEEDS:
            break
        search(wave, Misses(plan, wave.aims.tolerances))
        has_searched = True
    return allocation_of(wave, plan, {ad: (e.pick, e.mean) for ad, e in estimates.items()})


def _first_ratings(wave: Wave, rater: Rater) -> dict[int, Rating]:
    if wave.campaign.users <= FEW_USERS:
        return rater.by_sets(wave.aims.live, are_required=True)
    with wave.progress.stage("sweep"):
        viral = with_large_cascades(wave, int(SMALL_CASCADE * wave.campaign.users))
    sampled = rater.by_sets(viral)
    return sampled | rater.by_sweeps([ad for ad in wave.aims.live if ad not in sampled])


def _finer_ratings(
    rater: Rater, plan: Plan, estimates: Mapping[int, Estimate]
) -> dict[int, Rating]:
    """Return new ratings for the ads whose picks would gain by them."""
    is_scarce = any(is_far_short(plan, ad) for ad in estimates)  # all ads then compete
    rough = [
        ad
        for ad, known in estimates.items()
        if is_scarce or not -MOST_CUT_OFF <= known.overrating <= MOST_OVERLAP
    ]
    ratings = rater.by_sets(rough) if plan.attention.seeds < MANY_SEEDS else {}
    return ratings or rater.by_more_sets(plan, estimates, are_corrected=True)


def _select(wave: Wave, plan: Plan, kept: Mapping[int, Estimate]) -> None:
    """Draft the ads with new ratings, and correct the others."""
    aims, fresh = wave.aims, [ad for ad in wave.aims.live if ad not in kept]
    plan.terms["aim"][fresh] = aims.targets[fresh]
    plan.terms["slack"][fresh] = aims.tolerances[fresh]
    for ad, known in kept.items():
        plan.coverages[ad].correct(known.corrections)
        goal = _goal(known, aims.targets[ad], aims.tolerances[ad])
        plan.terms[ad]["aim"], plan.terms[ad]["slack"] = goal
    draft_anew(wave, plan, fresh)
    misses = Misses(plan, np.zeros(len(plan.ads)))
    for ad in sorted(kept, key=plan.gap):  # trimming frees attention, so it goes first
        may_change = plan.coverages[ad].count or plan.attention.total_price < np.inf
        if may_change and abs(plan.gap(ad)) > plan.terms[ad]["slack"]:
            attempt(misses, [ad], [partial(refit, plan, [ad])])
    for ad in aims.live:
        plan.coverages[ad].sort()


def _goal(known: Estimate, target: float, tolerance: float) -> tuple[float, float]:
    """Return what an ad's ratings should add up to, and the slack in that."""
    unsure = min(known.stderr, target / 8) if known.is_unsure(target, tolerance) else 0.0
    gap, slack = target - known.mean, max(SLACK * tolerance, unsure / 2)
    is_near = abs(gap) <= max(slack, unsure, known.stderr or tolerance)
    return known.pick.rated + (0 if is_near else gap / known.yield_), slack
