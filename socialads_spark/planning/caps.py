"""The most that a market's waves may aim at: by daily budgets, and for an ad that is not served."""

from dataclasses import replace

import numpy as np

from socialads_spark.diffusion.graph import median
from socialads_spark.planning.aim import Aims
from socialads_spark.planning.delivery.serving import MOMENTS
from socialads_spark.planning.wave import Wave

# Of the prior serve rate. An ad that is served less gets no more seeds than at this, as they would
# flood it if its serving came back.
LEAST_SERVED = 0.1
MOST_TOMORROW = 0.25  # of a wave's engagements, that a daily budget counts on coming after its day


def held_back(wave: Wave) -> np.ndarray:
    """Return the share of its pace that each ad may be planned for. From 1 on, it is no limit."""
    delivered = np.array([median(belief.delivery_factors) for belief in wave.beliefs])
    return delivered / (LEAST_SERVED * wave.day.priors.serve_rate)


def within_caps(wave: Wave) -> Aims:
    """Take what is on its way off the daily budgets, and hold back the ads that are not served."""
    day, aims, caps = wave.day, wave.aims, wave.aims.caps.copy()
    assert day.clock and wave.delivery
    waits = day.clock.horizon - day.clock.wave * MOMENTS
    for ad in np.flatnonzero(np.isfinite(caps) & (caps > 0)).tolist():
        # Friends respond later, so a part of what this wave wins falls to tomorrow's budget.
        belief = wave.beliefs[ad]
        engaged = belief.view.engaged
        by_friends = 1 - np.isin(engaged, day.flight.shown[ad]).mean() if len(engaged) else 0.0
        tomorrow = by_friends * (1 - day.priors.share_due(waits, median(belief.delays)).mean())
        caps[ad] = max(caps[ad] - wave.delivery.soon[ad], 0) / (1 - min(tomorrow, MOST_TOMORROW))
    caps = _held(caps, held_back(wave), aims.targets)
    return replace(aims, caps=caps, targets=np.minimum(aims.targets, caps))


def period_caps(wave: Wave, ads: list[int], bounds: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """Return the ads' caps in the periods between `bounds`, in which they have so many `waves`."""
    aims = wave.aims
    caps = np.array([wave.day.allowances(ad, bounds) for ad in ads]) / aims.cpe[ads, None]
    even = (aims.gaps[ads] / waves.sum(axis=1))[:, None] * waves
    caps = _held(caps, held_back(wave)[ads, None], even)
    caps[:, 0] = aims.caps[ads]
    return caps


def _held(caps: np.ndarray, shares: np.ndarray, paces: np.ndarray) -> np.ndarray:
    return np.where(shares < 1, np.minimum(caps, shares * paces), caps)
