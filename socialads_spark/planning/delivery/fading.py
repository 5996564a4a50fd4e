"""Whether posts win fewer clicks as they age, by each ad's own days and those of the others."""

from typing import NamedTuple

import numpy as np

from socialads_spark.campaign.day import Day
from socialads_spark.planning.delivery.feeds import CLICK_WINDOW, Feeds, click_delays, logged_ctr
from socialads_spark.sources.times.parsing import DAY

HALF_LIVES = DAY * np.geomspace(256, 0.25, 41)  # seconds
RATES = np.append(0, np.log(2) / HALF_LIVES)  # at which a logarithm falls, ascending
MIX_DEVIATION = 0.2  # by which the click rates of two waves' seeds differ
BINS = 16  # of an ad's impressions by their age
# An ad's half-life is off the market's by this deviation, unless it is one of the few that go
# their own way.
AD_DEVIATION, OWN_WAY = 0.3, 0.02


class Fading(NamedTuple):
    """Each array has a number for each ad."""

    rates: np.ndarray  # at which the logarithm of its click rates and appeal falls, a second
    clicks: np.ndarray  # its click rates in this wave, over those that its logs show as a whole
    appeals: np.ndarray  # the same for its appeal
    doubts: np.ndarray  # the relative deviation of those two
    launches: np.ndarray  # its click rates when it was new, over those of its logs as a whole


def fading_of(day: Day, feeds: Feeds) -> Fading:
    assert day.clock
    flight, now, count = day.flight, day.clock.now, len(day.ads)
    ages, exposures, clicks = np.zeros((3, count, BINS))
    window = (
        max(flight.shown_times.tick, flight.engaged_times.tick) + CLICK_WINDOW * feeds.click_delay
    )
    for ad in day.running if flight.engaged_times.is_given else ():
        own = flight.shown_times.ages(ad, now)
        if (is_timed := np.isfinite(own)).any():
            bins = np.nan_to_num(own * (BINS - 1e-6) / own[is_timed].max()).astype(np.int64)
            rates = logged_ctr(day, ad) * feeds.clicks_logged(own) * is_timed
            exposures[ad] = np.bincount(bins, rates, BINS)
            ages[ad] = np.bincount(bins, rates * np.nan_to_num(own), BINS) / exposures[ad].clip(
                1e-30
            )
            places, delays = click_delays(day, ad)
            clicks[ad] = np.bincount(bins[places[np.abs(delays) <= window]], minlength=BINS)
    ages += day.clock.wave / 2
    log_means = _log_mean_growth(ages, exposures)
    fits = RATES * np.sum(clicks * ages * (exposures > 0), axis=1)[:, None]
    fits -= np.sum(clicks * (exposures > 0), axis=1)[:, None] * log_means
    # A wave's clicks share its luck and its kind of seeds, so they tell less than their number.
    waves = np.maximum(np.ptp(ages, axis=1) / day.clock.wave, 1)
    fits /= (1 + MIX_DEVIATION**2 * clicks.sum(axis=1) / waves)[:, None]
    posteriors = _pooled(np.exp(fits - fits.max(axis=1, keepdims=True)), _prior(day))
    passed = posteriors.cumsum(axis=1)
    low, middle, high = (np.sum(passed < share, axis=1) for share in (0.16, 0.5, 0.84))
    ads, appeals = np.arange(count), np.ones(count)
    for ad in np.flatnonzero(RATES[middle]).tolist():
        if len(own := flight.engaged_times.ages(ad, now)) and np.isfinite(own).all():
            appeals[ad] = 1 / np.mean(
                np.exp((RATES[middle[ad]] * (own + day.clock.wave / 2)).clip(max=50))
            )
    doubts = np.minimum((log_means[ads, high] - log_means[ads, low]) / 2, 1)
    fallen = log_means[ads, middle].clip(max=50)
    launches = np.exp((RATES[middle] * ages.max(axis=1)).clip(max=50) - fallen)
    return Fading(RATES[middle], np.exp(-fallen), appeals, doubts, launches)


def _log_mean_growth(ages: np.ndarray, exposures: np.ndarray) -> np.ndarray:
    """Return for each ad and rate the logarithm of how much better it has done than now."""
    with np.errstate(divide="ignore"):
        logs = np.log(exposures / exposures.sum(axis=1, keepdims=True).clip(1e-30))
    means = np.logaddexp.reduce(logs[:, None] + RATES[:, None] * ages[:, None], axis=2)
    return np.where(exposures.sum(axis=1, keepdims=True) > 0, means, 0)


def _prior(day: Day) -> np.ndarray:
    priors = day.priors
    fading = _log_normal(np.array([priors.half_life_seconds]), priors.half_life_deviation)[0]
    return np.append(1 - priors.fade_chance, priors.fade_chance * fading)


def _log_normal(medians: np.ndarray, deviation: float) -> np.ndarray:
    """Return the chances of HALF_LIVES around each median."""
    logs = -((np.log(HALF_LIVES / medians[:, None]) / deviation) ** 2) / 2
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def _pooled(likelihoods: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Return each ad's posterior over RATES, where the market has a rate that most ads are near."""
    near = np.eye(len(RATES))
    near[1:, 1:] = _log_normal(HALF_LIVES, AD_DEVIATION)
    given_market = (1 - OWN_WAY) * near + OWN_WAY * prior  # [the market's rate, an ad's]
    # Not matrix products, whose rounding varies from one machine to the next.
    evidence = np.einsum("mr,ar->am", given_market, likelihoods).clip(1e-300)
    with np.errstate(divide="ignore"):
        logs = np.log(prior) + np.log(evidence).sum(axis=0)
    market = np.exp(logs - logs.max())
    posteriors = (
        np.einsum("am,mr->ar", market / evidence, given_market) * likelihoods + 1e-300 * prior
    )
    return posteriors / posteriors.sum(axis=1, keepdims=True)
