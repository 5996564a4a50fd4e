"""`--objective risk`: seeds are drafted again until the median campaign is on the target.

A last wave puts another percentile there, if overshoot does not cost what a shortfall does. The
seeds' risks are judged at a scale that each check moves, so they cannot just be trimmed.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from socialads_spark.diffusion.estimate import Spread
from socialads_spark.measuring.simulator import Request, thrift
from socialads_spark.measuring.tasks import PILOT_WORK, Pilot
from socialads_spark.planning.aim import Aims
from socialads_spark.planning.losses import Risk
from socialads_spark.planning.rate import Rater
from socialads_spark.planning.select import (
    MANY_SEEDS,
    MOST_ROUNDS,
    Pick,
    allocation_of,
    draft_anew,
    empty_plan,
    pick_of,
    search,
)
from socialads_spark.planning.wave import Allocation, Wave
from socialads_spark.selection.draft import is_far_short
from socialads_spark.selection.local_search import Misses
from socialads_spark.selection.plan import Plan

# A single campaign's shape takes so many users reached, within these numbers of trials.
SHAPE_WORK, LEAST_TRIALS, MOST_TRIALS = 1 << 19, 128, 1024
SCALE_OF_DEVIATION = 1.25  # at which variance / 2s is the slope of a normal campaign's miss
LANDED = 0.25  # deviations from its target, at which an ad's miss is within 3% of its least
MOST_DRAFTS = 6  # later ones gain little
# Later waves make up for deviations within the room that an early one leaves, so its risks are
# judged at that scale, and weigh less than a shortfall does.
EARLY_CAUTION = 0.4
# An early wave holds back until it passes the budget by this share of it on average, but keeps
# this much of an even pace: what it leaves would be no safer later.
MEAN_OVERSHOOT, LEAST_PACE = 0.02, 0.5
# The search simulates each set of seeds that it tries, which takes a campaign this small: in
# engagements for all its ads, and in edges.
SMALL_CAMPAIGN, SMALL_GRAPH = 128, 100_000


class _Goal(NamedTuple):
    aim: float  # what an ad's ratings should add up to
    scale: float  # at which to judge its risks


class _Checked(NamedTuple):
    """One ad's seeds, and how single campaigns of them fall."""

    pick: Pick  # rated with the corrections
    spread: Spread  # with what is pending
    median: float  # without it
    corrections: np.ndarray
    checks: int
    is_new: bool  # whether the latest check measured it


def plan_for_risk(wave: Wave) -> Allocation:
    aims, plan, rater = wave.aims, empty_plan(wave), Rater(wave)
    ratings, goals = rater.by_sweeps(aims.live), dict[int, _Goal]()
    least, best, checked = math.inf, dict[int, _Checked](), dict[int, _Checked]()
    for _ in range(MOST_ROUNDS):
        kept = {ad: known for ad, known in checked.items() if ad not in ratings}
        moved = {ad: _first_goal(aims, ad) for ad in ratings}
        moved |= {ad: new for ad in kept if (new := _next_goal(wave, ad, goals[ad], kept[ad]))}
        with wave.progress.stage("select"):
            plan.rate(ratings)
            for ad, known in kept.items():
                if known.is_new:
                    plan.coverages[ad].correct(known.corrections)
            list(plan.mapper(lambda item: _set_goal(wave, plan, *item), moved.items()))
            draft_anew(wave, plan, sorted(moved))
        goals, checked, ratings = goals | moved, _check(wave, plan, kept), {}
        if aims.is_last and (miss := sum(_whole_miss(wave, plan, checked))) < least:
            least, best = miss, checked
        # Large cascades, which sweeps overrate, are of use only to an ad that would end short.
        if aims.is_last and plan.attention.seeds < MANY_SEEDS:
            ratings = rater.by_sets([ad for ad in aims.live if is_far_short(plan, ad)])
        if not (ratings or any(known.is_new for known in checked.values())):
            break
    if aims.is_last and checked:
        checked = _finished(wave, plan, checked, best, least)
    return allocation_of(wave, plan, {ad: (c.pick, c.median) for ad, c in checked.items()})


def _finished(
    wave: Wave, plan: Plan, checked: dict[int, _Checked], best: dict[int, _Checked], least: float
) -> dict[int, _Checked]:
    """Return a last wave's seeds, which miss by no more than the `best` draft or than none do."""
    edges = max(wave.beliefs[ad].edges for ad in checked)
    is_small = wave.aims.targets.sum() <= SMALL_CAMPAIGN and edges <= SMALL_GRAPH
    if is_small and plan.attention.seeds < MANY_SEEDS:
        search(wave, _SimulatedMisses(wave, plan))
        checked = _check(wave, plan, checked)
    # Ads that compete for few seeds can unsettle one another, and end worse than they once were.
    miss, stderr = _whole_miss(wave, plan, checked)
    if least < miss - stderr:
        checked = best
        plan.become({ad: known.pick.seeds for ad, known in best.items()})
    gambles = {ad for ad, known in checked.items() if np.greater(*_misses(wave, ad, known))}
    plan.clear(sorted(gambles))
    return {ad: known for ad, known in checked.items() if ad not in gambles}


def _least_scale(aims: Aims, ad: int) -> float:
    """Return the scale under which an ad's deviations are harmless."""
    return max(float(aims.gaps[ad] - aims.targets[ad]), 1.0)


def _first_goal(aims: Aims, ad: int) -> _Goal:
    target = aims.targets[ad]
    return _Goal(target, max(SCALE_OF_DEVIATION * math.sqrt(target), _least_scale(aims, ad)))


def _next_goal(wave: Wave, ad: int, goal: _Goal, known: _Checked) -> _Goal | None:
    """Judge the risks at the scale of the ad's own miss. Returns None if its seeds are to stay."""
    if known.checks >= MOST_DRAFTS or (known.checks > 1 and not known.is_new):
        return None
    aims, target, spread = wave.aims, wave.aims.targets[ad], known.spread
    if aims.is_last:
        share = Risk(wave.policy.overshoot_cost).share_short
        reached = max(known.median + spread.percentile(share) - spread.percentile(0.5), 1e-9)
    else:
        reached = max(known.median, target * _boldness(wave, ad, known), 1e-9)
    deviation = (spread.percentile(0.84) - spread.percentile(0.16)) / 2
    shortfall = max(target - reached, 0) if known.pick.is_short else 0.0
    scale = max(math.hypot(SCALE_OF_DEVIATION * deviation, shortfall), _least_scale(aims, ad))
    room = LANDED * max(deviation, (aims.gaps[ad] - target) / 2)
    has_landed = abs(reached - target) <= max(room, aims.tolerances[ad] / 2, 0.5) or shortfall
    was_guessed = known.checks == 1 and goal.scale > _least_scale(aims, ad)
    if has_landed and not was_guessed and 0.5 < scale / goal.scale < 2:
        return None
    aim = known.pick.rated * target / reached or target
    return _Goal(min(aim, 2 * goal.aim, 4 * target), scale)


def _boldness(wave: Wave, ad: int, known: _Checked) -> float:
    """Return how many times too high an early wave aims. Overshoot grows as the aim's square."""
    aims = wave.aims
    budget, even_pace = aims.budgets[ad], aims.gaps[ad] / aims.waves_left
    # It is capped, as no aim is low enough for the wildest appeal that is still possible.
    overshoot = known.spread.beyond(aims.gaps[ad] + aims.coming[ad], most=budget) / budget
    overshoot *= wave.policy.overshoot_cost
    return min((overshoot / MEAN_OVERSHOOT) ** 0.5, known.median / (even_pace * LEAST_PACE))


def _set_goal(wave: Wave, plan: Plan, ad: int, goal: _Goal) -> None:
    aims, terms, risks = wave.aims, plan.terms[ad], plan.coverages[ad].rating.risks
    slack = max(min(goal.scale, aims.targets[ad] / 4) / 10, aims.tolerances[ad] / 4)
    terms["aim"], terms["slack"] = goal.aim, max(slack, wave.usual_ctr(ad) / 2)
    assert risks
    caution = 1.0 if aims.is_last else EARLY_CAUTION
    plan.candidates[ad].risks[:] = risks.at(goal.scale, caution, plan.overshoot_cost)


def _check(wave: Wave, plan: Plan, kept: Mapping[int, _Checked]) -> dict[int, _Checked]:
    """Simulate single campaigns of each ad whose seeds have changed."""
    aims, live, checked, picks, requests = wave.aims, wave.aims.live, {}, {}, {}
    for ad in live:
        plan.coverages[ad].sort()
        pick = picks[ad] = pick_of(plan, ad, kept[ad].pick if ad in kept else None)
        if ad in kept and not pick.changed:
            checked[ad] = kept[ad]._replace(pick=pick, is_new=False)
            continue
        work = max(aims.targets[ad] + aims.coming[ad] + 1, len(pick.seeds) / 16)
        trials = int(np.clip(thrift(len(live)) * SHAPE_WORK / work, LEAST_TRIALS, MOST_TRIALS))
        purpose = f"check {kept[ad].checks if ad in kept else 0}"
        requests[ad] = Request(pick.seeds, purpose, trials=2 * trials if aims.is_last else trials)
    with wave.progress.stage("calibrate"):
        spreads = wave.simulator.measure(requests)
    for ad, spread in spreads.items():
        # A rise would be of rare cascades, which are no gain.
        corrections = picks[ad].corrections(spread).clip(max=0)
        median = Risk(wave.policy.overshoot_cost).centre(spread) - aims.coming[ad]
        pick, checks = picks[ad].corrected(corrections), kept[ad].checks + 1 if ad in kept else 1
        checked[ad] = _Checked(pick, spread, median, corrections, checks, is_new=True)
    return checked


def _whole_miss(wave: Wave, plan: Plan, checked: Mapping[int, _Checked]) -> tuple[float, float]:
    """Return a plan's expected miss and penalties in money, and the standard error of that."""
    cpe, miss, variance = wave.aims.cpe, plan.paid, 0.0
    for ad, known in checked.items():
        miss += cpe[ad] * min(_misses(wave, ad, known))
        variance += cpe[ad] ** 2 * known.spread.variance / known.spread.trials
    return miss, math.sqrt(variance)


def _misses(wave: Wave, ad: int, known: _Checked) -> tuple[float, float]:
    """Return a single campaign's expected miss in engagements, with these seeds and with none."""
    left, cost = wave.aims.gaps[ad] + wave.aims.coming[ad], wave.policy.overshoot_cost
    return known.spread.miss(left, cost), wave.aims.pending[ad].miss(left, cost)


class _SimulatedMisses(Misses):
    """Each ad's expected miss in a single campaign, by trials on the driver."""

    def __init__(self, wave: Wave, plan: Plan) -> None:
        super().__init__(plan, wave.aims.tolerances)
        self._wave, self._known = wave, dict[tuple[int, bytes], float]()

    def of(self, ad: int) -> float:
        aims, seeds = self._wave.aims, np.sort(self.plan.coverages[ad].seeds)
        if (key := (ad, seeds.tobytes())) not in self._known:
            tally = Pilot(self._wave.simulator.seeding(ad, seeds, "search"), 0)()
            distances = self.plan.miss(aims.gaps[ad] + aims.coming[ad] - tally.sizes)
            self._known[key] = float(np.average(distances, weights=tally.counts))
            self.work += 16 * PILOT_WORK  # a user reached takes as long as so many members
        return self._known[key]
