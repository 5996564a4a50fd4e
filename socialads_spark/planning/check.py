"""Check: simulate the seeds that were picked, and correct each ad's goal by what that shows.

What is known of an ad's seeds has a standard error. Measuring lowers it, and changing seeds raises
it, as in a Kalman filter. Measurements start rough, and grow finer as the changes grow smaller.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from socialads_spark.diffusion.estimate import NO_SPREAD, Spread
from socialads_spark.planning.aim import centre
from socialads_spark.planning.wave import Wave
from socialads_spark.simulation.simulator import Request, thrift

# Shares of an ad's tolerance: the gap to leave, and the standard error to measure down to. The
# last small change may then raise that to the tolerance.
SLACK, FINEST = 0.3, 0.8
ROUGHEST = 0.025  # of the seeds' rating; a first measurement shows how far off that is
STEP = 2.5  # a measurement divides the error by this, so the last costs more than all before it
RESERVE = 1.5  # standard errors under the target, to aim at until those are small
LEAST_SURPRISE = 0.02  # of a change of seeds, however well their ratings have held
# After so many checks, each allows more error, so that plans end. One that shows the ratings of a
# change to be clearly off does not, as the next may be too.
PATIENCE, WIDENING = 6, 1.3
CLEARLY_OFF = 0.25  # of a seed's rating; whoever took its place might well be as far off
# A single campaign's shape takes so many users reached, within these numbers of trials.
SHAPE_WORK, LEAST_TRIALS, MOST_TRIALS = 1 << 19, 128, 1024
SCALE_OF_DEVIATION = 1.25  # at which variance / 2s is the slope of a normal campaign's miss
LANDED = 0.25  # deviations from its target, at which an ad's miss is within 3% of its least
MOST_DRAFTS = 6  # later ones gain little
# An early wave holds back until it passes the budget by this share of it on average, but keeps
# this much of an even pace: what it leaves would be no safer later. In a market it keeps all, as
# the later waves are sold to others too.
MEAN_OVERSHOOT, LEAST_PACE = 0.02, 0.5


class Goal(NamedTuple):
    """What one ad's seeds should add up to by their ratings, in engagements."""

    aim: float
    slack: float
    scale: float = 0.0  # at which to judge risks


class Pick(NamedTuple):
    """One ad's seeds, with their figures in rated engagements."""

    seeds: np.ndarray  # the best first
    gains: np.ndarray  # what each adds to those before it
    rated: float
    changed: float  # what was dropped plus what was added, since the pick before
    resolution: float  # of the rating
    goal: Goal
    shortfall: float  # of the aim, or 0 where the lumpiness of seeds explains it


class Estimate(NamedTuple):
    """What is known of one ad's seeds, in engagements."""

    pick: Pick  # rated with the corrections
    centre: float  # of what they bring
    floor: float  # a standard error that is not worth lowering
    stderr: float = math.inf
    yield_: float = 1.0  # what a change of seeds brings, over its rating
    spread: Spread = NO_SPREAD  # as last measured, with what is pending
    corrections: np.ndarray = np.empty(0)  # to the seeds' ratings, by that measurement
    checks: int = 0
    is_new: bool = False  # whether the latest check measured it
    misrated: float = LEAST_SURPRISE  # the largest share of a rating that a check has corrected
    moved: float = 0.0  # the change in its rating since it was last measured


def check(
    wave: Wave, picks: Mapping[int, Pick], earlier: Mapping[int, Estimate]
) -> dict[int, Estimate]:
    """Return an estimate for each pick, measuring those that are not known well enough."""
    estimates = {ad: _carried(wave, ad, pick, earlier.get(ad)) for ad, pick in picks.items()}
    requests = {
        ad: r for ad, known in estimates.items() if (r := _request(wave, ad, known, len(picks)))
    }
    with wave.progress.stage("calibrate"):
        spreads = wave.simulator.measure(requests)
    return estimates | {
        ad: _pooled(wave, ad, estimates[ad], spread, requests[ad]) for ad, spread in spreads.items()
    }


def next_goal(wave: Wave, ad: int, known: Estimate | None) -> Goal | None:
    """Return a live ad's goal, or None where its seeds are to stay."""
    return (_goal_for_risk if wave.aims.weighs_risk else _goal_for_average)(wave, ad, known)


def is_worse_than_none(wave: Wave, ad: int, known: Estimate) -> bool:
    """Say whether a single campaign would end nearer its budget with no last seeds at all."""
    if not (wave.aims.weighs_risk and wave.aims.waves_left[ad] == 1):
        return False
    with_seeds, with_none = _misses(wave, ad, known)
    return with_seeds > with_none


def expected_miss(wave: Wave, estimates: Mapping[int, Estimate], errors: float) -> float:
    """Return a single campaign's expected miss in money, plus so many of its standard errors."""
    aims, miss, variance = wave.aims, 0.0, 0.0
    for ad, known in estimates.items():
        miss += aims.cpe[ad] * min(_misses(wave, ad, known))
        variance += aims.cpe[ad] ** 2 * known.spread.variance / known.spread.trials
    return miss + errors * math.sqrt(variance)


def _misses(wave: Wave, ad: int, known: Estimate) -> tuple[float, float]:
    """Return a single campaign's expected miss in engagements, with these seeds and with none."""
    left = wave.aims.gaps[ad] + wave.aims.coming[ad]
    return known.spread.miss(left), wave.aims.pending[ad].miss(left)


def _carried(wave: Wave, ad: int, pick: Pick, known: Estimate | None) -> Estimate:
    """Carry what was known of an ad over to its new seeds."""
    if known is None:
        floor = wave.aims.targets[ad] * wave.beliefs[ad].doubt / 2
        return Estimate(pick, pick.rated, floor, moved=pick.rated)
    surprise = min(max(2 * abs(1 - known.yield_), known.misrated), 1) * pick.changed
    # A gain on a sample is a Poisson count, and the counts that fit a gap are the freak ones.
    noise = min(2 * math.sqrt(pick.changed * pick.resolution), pick.changed)
    is_redrafted = wave.aims.weighs_risk and pick.changed
    return known._replace(
        pick=pick,
        centre=known.centre + known.yield_ * (pick.rated - known.pick.rated),
        stderr=math.inf if is_redrafted else math.hypot(known.stderr, surprise, noise),
        is_new=False,
        moved=known.moved + pick.rated - known.pick.rated,
    )


def _is_unsure(wave: Wave, ad: int, known: Estimate) -> bool:
    """Say whether a finer measurement could change anything: not for an ad that is surely short."""
    tolerance, gap = wave.aims.tolerances[ad], wave.aims.targets[ad] - known.centre
    is_stuck = known.pick.shortfall and gap > 3 * known.stderr + tolerance
    return known.stderr > max(tolerance, known.floor) and not is_stuck


def _request(wave: Wave, ad: int, known: Estimate, ads: int) -> Request | None:
    aims, seeds = wave.aims, known.pick.seeds
    request = Request(seeds, f"check {known.checks}", expected=known.centre + aims.coming[ad])
    if not _is_unsure(wave, ad, known):
        return None
    if aims.weighs_risk:
        work = max(aims.targets[ad] + aims.coming[ad] + 1, len(seeds) / 16)
        trials = int(np.clip(thrift(ads) * SHAPE_WORK / work, LEAST_TRIALS, MOST_TRIALS))
        return request._replace(trials=trials * (2 if aims.waves_left[ad] == 1 else 1))
    finest = FINEST * max(aims.tolerances[ad], known.floor)
    wanted = min(known.stderr / STEP, ROUGHEST * known.centre)
    wanted = wanted if wanted > 1.3 * finest else finest
    stderr = wanted / math.sqrt(1 - (wanted / known.stderr) ** 2)
    return request._replace(stderr=stderr, finest=finest)


def _pooled(wave: Wave, ad: int, known: Estimate, spread: Spread, request: Request) -> Estimate:
    """Weigh a measurement against what was known, unless the two clash."""
    aims, pick, yield_ = wave.aims, known.pick, known.yield_
    measured = centre(spread, aims.weighs_risk) - aims.coming[ad]
    stderr, surprise = 0.0 if aims.weighs_risk else spread.stderr, measured - known.centre
    noise = 3 * math.hypot(spread.stderr, known.spread.stderr, aims.tolerances[ad] / 3)
    is_telling = not aims.weighs_risk and min(abs(surprise), abs(known.moved)) > noise
    if known.moved and (is_telling or not known.checks):
        yield_ = min(max(yield_ + surprise / known.moved, 0.5), 4.0)
    if known.stderr < math.inf and abs(surprise) < 3 * math.hypot(known.stderr, stderr):
        weight = known.stderr**2 / (known.stderr**2 + stderr**2)
        measured, stderr = known.centre + weight * surprise, stderr * math.sqrt(weight)
    # Where the cap on work stopped a measurement, asking again would get no further.
    floor = max(known.floor, spread.stderr / FINEST * (spread.stderr > 1.5 * request.stderr))
    is_misled = abs(surprise) > CLEARLY_OFF * pick.changed + 3 * max(floor, aims.tolerances[ad])
    if known.checks >= PATIENCE and not is_misled:
        floor = max(floor, aims.tolerances[ad]) * WIDENING
    corrections = _corrections(pick, spread, may_rise=not aims.weighs_risk)
    misrated = max(known.misrated, float(np.abs(corrections).sum()) / (pick.rated or math.inf))
    pick = pick._replace(rated=pick.rated + float(corrections.sum(dtype=np.float64)))
    figures = measured, floor, stderr, yield_, spread, corrections
    return Estimate(pick, *figures, known.checks + 1, is_new=True, misrated=misrated)


def _corrections(pick: Pick, spread: Spread, may_rise: bool) -> np.ndarray:
    """Return how far each seed's rating is off, where that is clear. Walks tell nothing of it."""
    if len(spread.gains) != len(pick.gains) or not spread.mean:
        return np.empty(0, np.float32)
    errors, larger = spread.gains - pick.gains, np.maximum(spread.gains, pick.gains)
    noise = np.sqrt(larger * spread.variance / spread.mean / spread.trials)
    is_off = np.abs(errors) > np.maximum(3 * noise, CLEARLY_OFF * larger)
    if pick.resolution:  # a sample may well know a seed better than these trials do
        is_off &= noise**2 < larger * pick.resolution
    return (errors * (is_off & (may_rise | (errors < 0)))).astype(np.float32)


def _goal_for_average(wave: Wave, ad: int, known: Estimate | None) -> Goal:
    """Aim low while the value is unsure, as topping up is a smaller change than trimming."""
    target, tolerance = wave.aims.targets[ad], wave.aims.tolerances[ad]
    if known is None:
        return Goal(target, tolerance)
    unsure = min(known.stderr, target / 8) if _is_unsure(wave, ad, known) else 0.0
    gap, slack = target - known.centre - RESERVE * unsure, max(SLACK * tolerance, unsure / 2)
    is_near = abs(gap) <= max(slack, unsure, known.stderr or tolerance)
    return Goal(known.pick.rated + (0 if is_near else gap / known.yield_), slack)


def _goal_for_risk(wave: Wave, ad: int, known: Estimate | None) -> Goal | None:
    """Draft again until the median campaign is on the target, at the scale of its own miss."""
    aims, target, tolerance = wave.aims, wave.aims.targets[ad], wave.aims.tolerances[ad]
    aim, scale = target, max(SCALE_OF_DEVIATION * math.sqrt(target), aims.least_scale(ad))
    if known:
        pick, spread = known.pick, known.spread
        deviation = (spread.percentile(0.84) - spread.percentile(0.16)) / 2
        reached = max(known.centre, target * _boldness(wave, ad, known), 1e-9)
        shortfall = max(target - reached, 0) * bool(pick.shortfall)
        scale = max(math.hypot(SCALE_OF_DEVIATION * deviation, shortfall), aims.least_scale(ad))
        allowed = max(LANDED * max(deviation, (aims.gaps[ad] - target) / 2), tolerance / 2, 0.5)
        has_landed = abs(reached - target) <= allowed or shortfall
        has_scale = known.checks > 1 or pick.goal.scale == aims.least_scale(ad)  # else a guess
        is_steady = has_scale and 0.5 < scale / pick.goal.scale < 2
        if (
            (has_landed and is_steady)
            or known.checks >= MOST_DRAFTS
            or (known.checks > 1 and not known.is_new)
        ):
            return None
        aim = min(pick.rated * target / reached or target, 2 * pick.goal.aim, 4 * target)
    return Goal(aim, max(min(scale, target / 4) / 10, tolerance / 4), scale)


def _boldness(wave: Wave, ad: int, known: Estimate) -> float:
    """Return how many times too high an early wave aims. Overshoot grows as the aim's square."""
    aims = wave.aims
    if aims.waves_left[ad] == 1:
        return 0.0
    budget, even_pace = aims.budgets[ad], aims.gaps[ad] / aims.waves_left[ad]
    # It is capped, as no aim is low enough for the wildest appeal that is still possible.
    overshoot = known.spread.beyond(aims.gaps[ad] + aims.coming[ad], most=budget) / budget
    least = even_pace * (1 if wave.campaign.clock else LEAST_PACE)
    return min((overshoot / MEAN_OVERSHOOT) ** 0.5, known.centre / least)
