"""The plain comparison of what each wave was planned to win with what it won.

Each earlier wave is rated again by all that is believed today. What still differs is corrected
whatever its cause, and widens the ranges.
"""

from typing import NamedTuple

import numpy as np

from socialads_spark.campaign.day import Day
from socialads_spark.planning.delivery.serving import History

MOST_SURPRISE = 3  # times its plan; what a wave wins beyond that is a viral cascade, and no trend
# What a wave wins over its plan has a level that drifts, and luck of the wave's own. Each pair of
# these deviations is tried, in multiples of the prior `wave_deviation`, and has this prior weight.
DRIFTS, LUCKS = (np.ravel(grid) for grid in np.meshgrid([0, 0.5, 1, 2, 4], [0.25, 1, 2, 4]))
WEIGHTS = np.exp(-DRIFTS - LUCKS / 2) * np.where(DRIFTS, 1, 3)
FREEDOM = 4  # degrees, of the errors by which those pairs are weighed
OWN_WAY = 0.1  # the chance that an ad's deviations are not the market's


class Residuals(NamedTuple):
    factors: np.ndarray  # [ads]; what this wave will win, over what all else says
    doubts: np.ndarray  # [ads]; the relative deviation of that, beyond its clicks and cascades


def residuals_of(
    day: Day,
    history: History,
    secured: np.ndarray,
    click_factors: np.ndarray,
    appeals: np.ndarray,
    fade_rates: np.ndarray,
) -> Residuals:
    """The arrays have each ad's figure as it is believed of this wave, its serving included."""
    assert day.clock
    if not (day.earlier and day.flight.engaged_times.is_given):
        return Residuals(np.ones(len(day.ads)), np.zeros(len(day.ads)))
    notes = np.array([wave.notes for wave in day.earlier])
    freshness = np.exp((fade_rates * (history.ages[:, None] + day.clock.wave / 2)).clip(max=50))
    sizes = 1 + notes["reach"] * appeals * freshness  # of a click's cascade
    # An ad with no `ctr` has a new one in each wave, to which today's click factor refers.
    rates = np.broadcast_to([ad.ctr for ad in day.ads], notes.shape)
    changes = np.divide(rates, notes["ctr"], np.ones(notes.shape), where=notes["ctr"] > 0)
    means = notes["clicks"] * changes * click_factors * freshness * sizes
    won = np.diff(notes["secured"], axis=0, append=secured[None])
    is_known = np.isfinite(means + won) & (means > 0) & history.is_telling
    means, won, sizes = (np.where(is_known, column, 1) for column in (means, won, sizes))
    ratios = won.clip(0, MOST_SURPRISE * (means + sizes)) / means
    return _filtered(
        ratios, np.where(is_known, sizes**2 / means, np.inf), day.priors.wave_deviation
    )


def _filtered(ratios: np.ndarray, noise: np.ndarray, deviation: float) -> Residuals:
    """Follow each ad's level by a Kalman filter for each pair of deviations, and weigh them.

    The arrays are [waves, ads], and `noise` is a ratio's variance, which is infinite for no ratio.
    """
    drift, luck = (deviation * DRIFTS) ** 2, (deviation * LUCKS) ** 2
    levels = np.ones((ratios.shape[1], len(WEIGHTS)))
    variances, fits = levels * (drift + (deviation / 2) ** 2), np.zeros(levels.shape)
    for ratio, own_noise in zip(ratios[..., None], noise[..., None], strict=True):
        spread = variances + luck + own_noise
        # Student's tails, so that one viral ad does not widen the ranges of all.
        surprise = (FREEDOM + 1) * np.log1p((ratio - levels) ** 2 / spread / FREEDOM)
        fits -= np.where(own_noise < np.inf, np.log(spread) + surprise, 0) / 2
        levels += variances / spread * (ratio - levels)
        variances += (drift - variances**2 / spread) * (own_noise < np.inf)
    market, prior = _normalised(np.log(WEIGHTS) + fits.sum(axis=0)), WEIGHTS / WEIGHTS.sum()
    weights = _normalised(np.log((1 - OWN_WAY) * market + OWN_WAY * prior) + fits)
    factors = np.sum(weights * levels, axis=1)
    variance = np.sum(weights * (variances + luck + (levels - factors[:, None]) ** 2), axis=1)
    factors = factors.clip(1 / MOST_SURPRISE, MOST_SURPRISE)
    return Residuals(factors, np.minimum(np.sqrt(variance) / factors, 1))


def _normalised(logs: np.ndarray) -> np.ndarray:
    weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)
