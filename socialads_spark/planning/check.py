"""Check: simulate the seeds that were picked, and correct each ad's goal by what that shows.

What is known of an ad's seeds has a standard error. Measuring lowers it, and changing seeds raises
it, as in a Kalman filter. Measurements start rough, and grow finer as the changes grow smaller.
"""

import math
from collections.abc import Mapping

import numpy as np

from socialads_spark.diffusion.estimate import Spread
from socialads_spark.measuring.simulator import Request
from socialads_spark.planning.estimates import FINEST, Estimate, Pick
from socialads_spark.planning.losses import loss_of
from socialads_spark.planning.wave import Wave

# After so many checks, each allows more error, so that plans end. One that shows the ratings of a
# change to be clearly off does not, as the next may be too.
PATIENCE, WIDENING = 6, 1.3
CLEARLY_OFF = 0.25  # of a seed's rating; whoever took its place might well be as far off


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


def _carried(wave: Wave, ad: int, pick: Pick, known: Estimate | None) -> Estimate:
    """Carry what was known of an ad over to its new seeds."""
    if known is None:
        floor = wave.aims.targets[ad] * wave.beliefs[ad].doubt / 2
        return Estimate(pick, pick.rated, floor, moved=pick.rated)
    return known._replace(
        pick=pick,
        centre=known.centre + known.yield_ * (pick.rated - known.pick.rated),
        stderr=loss_of(wave.policy).error_after(known, pick),
        is_new=False,
        moved=known.moved + pick.rated - known.pick.rated,
    )


def _request(wave: Wave, ad: int, known: Estimate, ads: int) -> Request | None:
    aims, seeds = wave.aims, known.pick.seeds
    if not known.is_unsure(aims.targets[ad], aims.tolerances[ad]):
        return None
    request = Request(seeds, f"check {known.checks}", expected=known.centre + aims.coming[ad])
    return loss_of(wave.policy).with_effort(request, wave, ad, known, ads)


def _pooled(wave: Wave, ad: int, known: Estimate, spread: Spread, request: Request) -> Estimate:
    """Weigh a measurement against what was known, unless the two clash."""
    aims, pick, yield_ = wave.aims, known.pick, known.yield_
    measured = loss_of(wave.policy).centre(spread) - aims.coming[ad]
    stderr, surprise = loss_of(wave.policy).error_of(spread), measured - known.centre
    noise = 3 * math.hypot(spread.stderr, known.spread.stderr, aims.tolerances[ad] / 3)
    is_telling = stderr is not None and min(abs(surprise), abs(known.moved)) > noise
    if known.moved and (is_telling or not known.checks):
        yield_ = min(max(yield_ + surprise / known.moved, 0.5), 4.0)
    stderr = stderr or 0.0
    if known.stderr < math.inf and abs(surprise) < 3 * math.hypot(known.stderr, stderr):
        weight = known.stderr**2 / (known.stderr**2 + stderr**2)
        measured, stderr = known.centre + weight * surprise, stderr * math.sqrt(weight)
    # Where the cap on work stopped a measurement, asking again would get no further.
    floor = max(known.floor, spread.stderr / FINEST * (spread.stderr > 1.5 * request.stderr))
    is_misled = abs(surprise) > CLEARLY_OFF * pick.changed + 3 * max(floor, aims.tolerances[ad])
    if known.checks >= PATIENCE and not is_misled:
        floor = max(floor, aims.tolerances[ad]) * WIDENING
    corrections = loss_of(wave.policy).trusted(_corrections(pick, spread))
    misrated = max(known.misrated, float(np.abs(corrections).sum()) / (pick.rated or math.inf))
    pick = pick._replace(rated=pick.rated + float(corrections.sum(dtype=np.float64)))
    figures = measured, floor, stderr, yield_, spread, corrections
    return Estimate(pick, *figures, known.checks + 1, is_new=True, misrated=misrated)


def _corrections(pick: Pick, spread: Spread) -> np.ndarray:
    """Return how far each seed's rating is off, where that is clear. Walks tell nothing of it."""
    if len(spread.gains) != len(pick.gains) or not spread.mean:
        return np.empty(0, np.float32)
    errors, larger = spread.gains - pick.gains, np.maximum(spread.gains, pick.gains)
    noise = np.sqrt(larger * spread.variance / spread.mean / spread.trials)
    is_off = np.abs(errors) > np.maximum(3 * noise, CLEARLY_OFF * larger)
    if pick.resolution:  # a sample may well know a seed better than these trials do
        is_off &= noise**2 < larger * pick.resolution
    return (errors * is_off).astype(np.float32)
