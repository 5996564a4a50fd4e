"""What a run says of a closed campaign's allocation."""

import math

import numpy as np

from socialads_spark.diffusion.estimate import Spread
from socialads_spark.diffusion.graph import median
from socialads_spark.measuring.simulator import Request
from socialads_spark.planning.losses import Loss
from socialads_spark.planning.wave import Allocation, Wave
from socialads_spark.scoring.figures import LEAST_TRIALS, Scored, ad_row, side_of_budget
from socialads_spark.scoring.warnings import warn_if_rough
from socialads_spark.selection.obstacles import obstacle
from socialads_spark.status import Status


def score_campaign(wave: Wave, allocation: Allocation, loss: Loss) -> Scored:
    day, seeds, rows, values = wave.day, allocation.seeds, [], []
    requests = {
        ad: Request(
            users, "report", _stderr(wave, ad, len(users)), LEAST_TRIALS, allocation.expected[ad]
        )
        for ad, users in enumerate(seeds)
    }
    warn_if_rough(day, requests, measured := wave.simulator.measure(requests), wave.progress)
    spreads = list(measured.values())
    for ad, (spread, belief) in enumerate(zip(spreads, wave.beliefs, strict=True)):
        status = _status(wave, allocation, loss, ad, spread)
        factors = {
            "chance_factor": median(belief.view.appeals),
            "click_factor": belief.click_factor,
        }
        rows.append(ad_row(day, ad, spread, spread) | factors | {"status": status.value})
        # A seed's rating is steadier than its trials.
        gains = allocation.gains.get(ad, spread.gains) / day.campaign.visits(seeds[ad]).clip(1e-30)
        values.append(wave.aims.cpe[ad] * gains.clip(0, wave.aims.gaps[ad]))
    return Scored(day, seeds, spreads, [spread.gains for spread in spreads], values, rows, loss)


def _stderr(wave: Wave, ad: int, seeds: int) -> float:
    """Return the error to measure an ad down to, which is no finer than its doubt makes useful."""
    aims = wave.aims
    if not (seeds or aims.gaps[ad]):
        return math.inf
    unsure = (aims.targets[ad] + aims.pending[ad].mean) * wave.beliefs[ad].deviation / 2
    return float(max(wave.policy.precision * (aims.budgets[ad] or seeds), unsure))


def _status(wave: Wave, allocation: Allocation, loss: Loss, ad: int, spread: Spread) -> Status:
    campaign, aims = wave.campaign, wave.aims
    if not (side := side_of_budget(wave.day, ad, spread, loss)):
        return Status.MET
    if side < 0 and not campaign.clicks[ad].of(np.arange(campaign.users)).any():
        return Status.NOBODY_CLICKS
    status = Status.SHORT if side < 0 else Status.OVERSHOT
    if allocation.plan and aims.targets[ad]:
        left = aims.budgets[ad] - wave.day.delivery.billed[ad]
        status = obstacle(allocation.plan, ad, left - spread.mean)
    if aims.is_last or side > 0:
        return status
    is_behind = spread.mean - aims.coming[ad] < aims.targets[ad] / 2
    is_stuck = status in (Status.OUT_OF_ATTENTION, Status.AUDIENCE_TOO_SMALL)
    return status if is_behind and is_stuck else Status.ON_PACE
