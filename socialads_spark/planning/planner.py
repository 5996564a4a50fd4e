"""The planner's loop. A wave comes with its beliefs and aims; here it is rated, selected, checked.

Each check either shows that some ratings are too rough, and those ads start again with finer ones,
or corrects the ratings and the goals. The loop ends when a check finds nothing left to measure.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from socialads_spark.campaign.graphs import AdGraph, Graphs
from socialads_spark.campaign.reading import Campaign
from socialads_spark.engines.base import Engine
from socialads_spark.planning.aim import aim
from socialads_spark.planning.check import Estimate, check, expected_miss, is_worse_than_none
from socialads_spark.planning.outlook import look_ahead
from socialads_spark.planning.rate import Rater
from socialads_spark.planning.select import Selector
from socialads_spark.planning.wave import Allocation, Wave
from socialads_spark.progress import Progress
from socialads_spark.simulation.simulator import NO_SEEDS, Request, Simulator

MOST_ROUNDS = 32  # a guard: most plans take under ten
PENDING_TRIALS = 256  # what is coming only shifts an aim, which each check then corrects


def next_wave(
    engine: Engine,
    campaign: Campaign,
    graphs: Graphs,
    beliefs: Sequence[AdGraph],
    progress: Progress,
    objective: str,
) -> Wave:
    """Return the wave that comes next, with its aims."""
    settings, simulator = engine.settings, Simulator(engine, campaign, graphs, beliefs, progress)
    unseeded = Request(NO_SEEDS, "pending", trials=PENDING_TRIALS)
    pending = list(simulator.measure(dict.fromkeys(range(len(beliefs)), unseeded)).values())
    aims = aim(campaign, pending, objective == "risk", settings.waves_left, settings.precision)
    wave = Wave(engine, campaign, graphs, beliefs, aims, simulator, progress)
    if not campaign.clock:
        return wave
    with progress.stage("forecast"):
        aims, outlook = look_ahead(wave)
    return replace(wave, aims=aims, outlook=outlook)


def plan_wave(wave: Wave, algorithm: str) -> Allocation:
    rater, selector = Rater(wave, algorithm), Selector(wave, algorithm)
    plan, ratings, estimates = selector.plan, rater.first_ratings(), dict[int, Estimate]()
    can_compare, least, best = wave.aims.weighs_risk and wave.aims.is_last, math.inf, estimates
    for _ in range(MOST_ROUNDS):
        # Only `fit` can act on corrections. The other algorithms start afresh in every round.
        kept = {ad: e for ad, e in estimates.items() if algorithm == "fit" and ad not in ratings}
        estimates = check(wave, selector.select(ratings, kept), kept)
        if can_compare and (miss := expected_miss(wave, estimates, 1) + plan.paid) < least:
            least, best = miss, estimates
        ratings = rater.finer_ratings(plan, estimates)
        has_news = any(estimate.is_new for estimate in estimates.values())
        if not ratings and (algorithm != "fit" or not (has_news or selector.search())):
            break
    # Ads that compete for few seeds can unsettle one another, and end worse than they once were.
    if can_compare and least < expected_miss(wave, estimates, -1) + plan.paid:
        estimates = best
        plan.become({ad: estimate.pick.seeds for ad, estimate in best.items()})
    seeds, expected = [NO_SEEDS] * len(wave.ads), wave.aims.coming.astype(float)
    for ad, estimate in estimates.items():
        if is_worse_than_none(wave, ad, estimate):
            plan.clear([ad])
        else:
            seeds[ad], expected[ad] = estimate.pick.seeds, expected[ad] + estimate.centre
    return Allocation(seeds, expected, plan)
