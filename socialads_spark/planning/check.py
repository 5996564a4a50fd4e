"""Check: simulate the seeds that were picked, to learn their mean to each ad's tolerance.

What is known of an ad's seeds has a standard error. Measuring lowers it, and changing seeds raises
it, as in a Kalman filter. Measurements start rough, and grow finer as the changes grow smaller:
where cascades are large, fine ones from the start would take twice the time.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from socialads_spark.diffusion.estimate import NO_SPREAD, Spread
from socialads_spark.measuring.simulator import Request
from socialads_spark.planning.select import CLEARLY_OFF, Pick, pick_of
from socialads_spark.planning.wave import Wave
from socialads_spark.selection.plan import Plan

ROUGHEST = 0.025  # of the seeds' rating; a first measurement shows how far off that is
STEP = 2.5  # a measurement divides the error by this, so the last costs more than all before it
FINEST = 0.8  # of an ad's tolerance: the error to measure down to, which a last change may raise
LEAST_SURPRISE = 0.02  # of a change of seeds, however well their ratings have held
# After so many checks, each allows more error, so that plans end. One that shows the ratings of a
# change to be clearly off does not, as the next may be too.
PATIENCE, WIDENING = 6, 1.3


class Estimate(NamedTuple):
    """What is known of one ad's seeds, in engagements."""

    pick: Pick  # rated with the corrections
    mean: float
    floor: float  # a standard error that is not worth lowering
    moved: float  # the change in its rating since it was last measured
    stderr: float = math.inf
    yield_: float = 1.0  # what a change of seeds brings, over its rating
    misrated: float = LEAST_SURPRISE  # the largest share of a rating that a check has corrected
    spread: Spread = NO_SPREAD  # as last measured, with what is pending
    checks: int = 0
    is_new: bool = False  # whether the latest check measured it, which the next two are of
    corrections: np.ndarray = np.empty(0)  # to the seeds' ratings
    overrating: float = 0.0  # the share of its rating that it surely lacked; under 0, had to spare

    def is_unsure(self, target: float, tolerance: float) -> bool:
        """Say whether a finer measurement could change anything: not for an ad surely short."""
        is_stuck = self.pick.is_short and target - self.mean > 3 * self.stderr + tolerance
        return self.stderr > max(tolerance, self.floor) and not is_stuck


def check(wave: Wave, plan: Plan, earlier: Mapping[int, Estimate]) -> dict[int, Estimate]:
    """Return an estimate for each live ad, measuring those that are not known well enough."""
    aims = wave.aims
    estimates = {ad: _carried(wave, plan, ad, earlier.get(ad)) for ad in aims.live}
    requests = {
        ad: _request(wave, ad, known)
        for ad, known in estimates.items()
        if known.is_unsure(aims.targets[ad], aims.tolerances[ad])
    }
    with wave.progress.stage("calibrate"):
        spreads = wave.simulator.measure(requests)
    return estimates | {
        ad: _pooled(wave, ad, estimates[ad], spread, requests[ad]) for ad, spread in spreads.items()
    }


def _carried(wave: Wave, plan: Plan, ad: int, known: Estimate | None) -> Estimate:
    """Carry what was known of an ad over to its new seeds."""
    pick = pick_of(plan, ad, known.pick if known else None)
    if known is None:
        floor = wave.aims.targets[ad] * wave.beliefs[ad].deviation / 2
        return Estimate(pick, pick.rated, floor, moved=pick.rated)
    moved = pick.rated - known.pick.rated
    surprise = min(max(2 * abs(1 - known.yield_), known.misrated), 1) * pick.changed
    # A gain on a sample is a Poisson count, and the counts that fit a gap are the freak ones.
    noise = min(2 * math.sqrt(pick.changed * pick.resolution), pick.changed)
    mean, stderr = known.mean + known.yield_ * moved, math.hypot(known.stderr, surprise, noise)
    kept = known.yield_, known.misrated, known.spread, known.checks
    return Estimate(pick, mean, known.floor, known.moved + moved, stderr, *kept)


def _request(wave: Wave, ad: int, known: Estimate) -> Request:
    finest = FINEST * max(wave.aims.tolerances[ad], known.floor)
    wanted = min(known.stderr / STEP, ROUGHEST * known.mean)
    wanted = wanted if wanted > 1.3 * finest else finest
    stderr = wanted / math.sqrt(1 - (wanted / known.stderr) ** 2)  # pooled, that gives `wanted`
    expected = known.mean + wave.aims.coming[ad]
    return Request(known.pick.seeds, f"check {known.checks}", stderr, 0, expected, finest)


def _pooled(wave: Wave, ad: int, known: Estimate, spread: Spread, request: Request) -> Estimate:
    """Weigh a measurement against what was known, unless the two clash."""
    pick, yield_, tolerance = known.pick, known.yield_, wave.aims.tolerances[ad]
    mean, stderr = spread.mean - wave.aims.coming[ad], spread.stderr
    surprise, lacking = mean - known.mean, pick.rated - mean
    overrating = (lacking - np.clip(lacking, -2 * stderr, 2 * stderr)) / (pick.rated or math.inf)
    noise = 3 * math.hypot(stderr, known.spread.stderr, tolerance / 3)
    if known.moved and (not known.checks or min(abs(surprise), abs(known.moved)) > noise):
        yield_ = min(max(yield_ + surprise / known.moved, 0.5), 4.0)
    if known.stderr < math.inf and abs(surprise) < 3 * math.hypot(known.stderr, stderr):
        weight = known.stderr**2 / (known.stderr**2 + stderr**2)
        mean, stderr = known.mean + weight * surprise, stderr * math.sqrt(weight)
    floor = known.floor
    if spread.stderr > 1.5 * request.stderr:  # the cap on work stopped it, as it would again
        floor = max(floor, spread.stderr / FINEST)
    is_misled = abs(surprise) > CLEARLY_OFF * pick.changed + 3 * max(floor, tolerance)
    if known.checks >= PATIENCE and not is_misled:
        floor = max(floor, tolerance) * WIDENING
    corrections = pick.corrections(spread)
    misrated = max(known.misrated, float(np.abs(corrections).sum()) / (pick.rated or math.inf))
    measured = spread, known.checks + 1, True, corrections, overrating
    return Estimate(
        pick.corrected(corrections), mean, floor, 0.0, stderr, yield_, misrated, *measured
    )
