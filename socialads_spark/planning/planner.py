"""A closed campaign's loop: a wave with its beliefs and aims is rated, selected and checked.

Each check either shows that some ratings are too rough, and those ads start again with finer ones,
or corrects the ratings and the goals. The loop ends when a check finds nothing left to measure.
"""

import math

from socialads_spark.campaign.day import Day
from socialads_spark.engines.base import Engine
from socialads_spark.measuring.simulator import NO_SEEDS
from socialads_spark.network.graphs import Graphs
from socialads_spark.planning.aim import aim
from socialads_spark.planning.believe import believe
from socialads_spark.planning.check import check
from socialads_spark.planning.estimates import Estimate
from socialads_spark.planning.losses import loss_of
from socialads_spark.planning.rate import Rater
from socialads_spark.planning.select import selector_for
from socialads_spark.planning.wave import Allocation, Wave
from socialads_spark.progress import Progress

MOST_ROUNDS = 32  # a guard: most plans take under ten


def next_wave(engine: Engine, day: Day, graphs: Graphs, progress: Progress) -> Wave:
    """Return the day's wave, with its beliefs and aims."""
    centre, is_last = loss_of(day.policy).centre, day.policy.waves_left == 1
    beliefs, simulator, pending, coming = believe(engine, day, graphs, centre, is_last, progress)
    return Wave(engine, day, graphs, beliefs, aim(day, pending, coming), simulator, progress)


def plan_wave(wave: Wave) -> Allocation:
    loss, selector, estimates = loss_of(wave.policy), selector_for(wave), dict[int, Estimate]()
    plan, rater = selector.plan, Rater(wave, selector.takes_corrections)
    ratings, least, best = rater.first_ratings(), math.inf, estimates
    for _ in range(MOST_ROUNDS):
        kept = {
            a: e for a, e in estimates.items() if selector.takes_corrections and a not in ratings
        }
        estimates = check(wave, selector.select(ratings, kept), kept)
        if (miss := loss.whole_miss(wave, estimates, 1) + plan.paid) < least:
            least, best = miss, estimates
        ratings = rater.finer_ratings(plan, estimates)
        if not (ratings or selector.goes_on(estimates)):
            break
    # Ads that compete for few seeds can unsettle one another, and end worse than they once were.
    if least < loss.whole_miss(wave, estimates, -1) + plan.paid:
        estimates = best
        plan.become({ad: estimate.pick.seeds for ad, estimate in best.items()})
    seeds, expected = [NO_SEEDS] * len(wave.ads), wave.aims.coming.astype(float)
    for ad, estimate in estimates.items():
        if loss.is_worse_than_none(wave, ad, estimate):
            plan.clear([ad])
        else:
            seeds[ad], expected[ad] = estimate.pick.seeds, expected[ad] + estimate.centre
    return Allocation(seeds, expected, plan, {ad: own.pick.gains for ad, own in estimates.items()})
