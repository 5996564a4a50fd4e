"""What is believed of each ad's rates: one pooled, discounted filter on counts.

    count[ad, age] ~ Poisson(rate[ad] x exposure[ad, age] x exp(decay x age))
    ln rate[ad] ~ Normal(the market's level, the spread between ads)

A count's weight halves every `memory_waves`, so a rate follows whatever moves it. The win rate, the
click rate and the appeal each go through this filter. The decay is the market's, and fitted too.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from socialads_spark.campaign.day import Day
from socialads_spark.diffusion.evidence import FACTORS, Observed, delays, quantiles
from socialads_spark.diffusion.graph import LANES
from socialads_spark.diffusion.priors import components
from socialads_spark.engines.base import Engine
from socialads_spark.network.graphs import Graphs
from socialads_spark.planning.market.counts import AGES, CountLogs, Counts
from socialads_spark.planning.market.feeds import Feeds, read_feeds
from socialads_spark.planning.market.history import History, history_of, usual_win_rate
from socialads_spark.selection.ordering import weighted_median
from socialads_spark.sources.times.parsing import DAY

HALF_LIVES = DAY * np.geomspace(256, 0.25, 41)  # seconds; those that are tried
# An ad moves the market's level, and its age moves its prior, by at most this logarithm.
MOST_PULL = 1.5
GIVEN_ADS = 2  # the level that is given weighs as much as so many ads' logs


@dataclass(frozen=True)
class Posterior:
    """Arrays have a row for each ad. Lanes hold equally likely values, ascending."""

    feeds: Feeds
    history: History
    counts: Mapping[int, Counts]  # of the ads that have begun and not ended
    win_rates: np.ndarray  # [ads, LANES]; the share of the visiting seeds that is served
    click_factors: np.ndarray  # [ads, LANES]; in this wave, over the rates given
    appeals: np.ndarray  # [ads, LANES]; in this wave
    delays: np.ndarray  # [ads, LANES]; the median seconds that a follower takes to respond
    organic_rates: np.ndarray  # users a second who find the post by themselves
    decay: float  # at which the logarithms of click rates and appeals fall, a second
    luck: float  # the relative deviation of one wave's yield, beyond that of its counts

    @property
    def win_rate(self) -> np.ndarray:
        return self.win_rates[:, LANES // 2]

    @property
    def click_factor(self) -> np.ndarray:
        return self.click_factors[:, LANES // 2]

    @property
    def appeal(self) -> np.ndarray:
        return self.appeals[:, LANES // 2]


def posterior_of(engine: Engine, day: Day, graphs: Graphs) -> Posterior:
    assert day.clock
    priors, feeds, span = day.priors, read_feeds(day), max(day.clock.wave, DAY)
    history, tasks = history_of(day, feeds), _counting(day, graphs, feeds, span)
    counts = dict(zip(tasks, engine.run(list(tasks.values())), strict=True))
    clicks, earned, organic = np.zeros((3, 2, len(day.ads), AGES))
    lags, lives = np.tile(delays(priors), (len(day.ads), 1)), np.zeros(len(day.ads))
    for ad, found in counts.items():
        clicks[:, ad], earned[:, ad], organic[:, ad], lags[ad] = found[:4]
        lives[ad] = tasks[ad].watched[1]
    ages = span * (np.arange(AGES) + 0.5) + day.clock.wave / 2  # at the middle of this wave
    decay = _decay(np.concatenate([clicks, earned], axis=1), ages, day)
    weights = 0.5 ** (np.arange(AGES) / priors.memory_waves)
    fresh = np.exp(-(decay * (lives + day.clock.wave / 2)).clip(max=MOST_PULL))
    # Where only impressions are billed, the engagements may not be logged at all.
    clicks[1, np.array([ad.by_impression for ad in day.ads]) & (day.delivery.engagements == 0)] = 0
    clicks[1], earned[1] = np.array([clicks[1], earned[1]]) * np.exp((decay * ages).clip(max=50))
    usual, ads = priors.launch_factor * fresh, range(len(day.ads))
    deviations = [day.priors_of(ad).ctr_deviation for ad in ads]
    click_factors = _filtered(np.sum(clicks * weights, axis=2), usual, deviations, day)
    deviations = [priors.appeal_deviation for _ in ads]
    appeals = _filtered(np.sum(earned * weights, axis=2), usual, deviations, day)
    served = np.sum(history.weights * [history.served, history.due], axis=1)
    deviations = [priors.serve_deviation if served.any() else 0.0 for _ in ads]
    win_rates = _filtered(served, np.full(len(ads), usual_win_rate(day)), deviations, day)
    middle = slice(LANES // 2, LANES // 2 + 1)
    happened = np.append(history.served, clicks[0])
    expected = np.append(history.due * win_rates[:, middle].T, clicks[1] * click_factors[:, middle])
    trust = np.append(history.weights, np.broadcast_to(weights, clicks[0].shape))
    return Posterior(
        feeds=feeds,
        history=history,
        counts=counts,
        win_rates=win_rates,
        click_factors=click_factors,
        appeals=appeals,
        delays=lags,
        organic_rates=_organic_rates(day, *np.sum(organic * weights, axis=2)),
        decay=decay,
        luck=_luck(happened, expected, trust, priors.wave_deviation) if day.earlier else 0.0,
    )


def _organic_rates(day: Day, counts: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Return the users a second who find each post alone, pooled as a share of the ads' paces."""
    clock, patience, paces = day.clock, day.priors.organic_patience_seconds, np.zeros(len(counts))
    assert clock
    for number in day.running:
        ad = day.ads[number]
        start = ad.terms.start if ad.terms.start > -math.inf else clock.now
        span = min(ad.terms.end, clock.begin_of(day.waves(number).stop)) - start
        bought = ad.budget / ad.cpe * (ad.ctr if ad.by_impression else 1)
        paces[number] = min(bought, ad.ctr * day.campaign.users) / max(span, 1)
    # A median, as the followers of one viral post may seem to come from nowhere.
    shares = np.append(counts / (paces * seconds).clip(1e-30), day.priors.organic_share)
    share = weighted_median(shares, np.append(seconds, patience / 2))
    return (counts + share * paces * patience) / (seconds + patience)


def _counting(day: Day, graphs: Graphs, feeds: Feeds, span: float) -> dict[int, CountLogs]:
    delivery, clock, tasks = day.delivery, day.clock, {}
    assert clock
    # Until both logs are all but complete, an engagement may lack a cause only as that is late.
    settled = max(log.silence + 3 * log.lag for log in (feeds.shown, feeds.engaged))
    for ad in day.running if delivery.engaged_times.is_given else ():
        shown, engaged, start = delivery.shown[ad], delivery.engaged[ad], day.ads[ad].terms.start
        if not (len(shown) or len(engaged)):
            continue
        ages = delivery.shown_times.ages(ad, clock.now)
        oldest = np.fmax.reduce(np.append(ages, delivery.ages[ad] + delivery.tick / 2), initial=0)
        oldest = max(clock.now - start, 0) if start > -math.inf else oldest
        ctr = day.logged_ctr(ad)
        tasks[ad] = CountLogs(
            graphs.of_ad[ad],
            Observed(shown, ctr, engaged, delivery.ages[ad], delivery.tick, feeds.engaged),
            day.priors,
            shown_ages=ages,
            clicks_logged=feeds.clicks_logged(ages),
            click_delay=max(feeds.click_delay, delivery.shown_times.tick),
            watched=(settled, oldest),
            horizon=clock.horizon,
            span=span,
        )
    return tasks


def _filtered(
    sums: np.ndarray, usual: np.ndarray, deviations: Sequence[float | None], day: Day
) -> np.ndarray:
    """Return each ad's posterior, by its count and its exposure, which are the rows of `sums`.

    They first move the `usual` rates of all ads alike.
    """
    counts, exposures = sums
    given = np.array([math.hypot(*(w**0.5 * s for w, s in components(d))) for d in deviations])
    least = day.priors.wave_deviation if day.earlier else 0  # no rate stays exact for ever
    due, variances = usual * exposures, np.maximum(given, least) ** 2
    trust = due * variances / (1 + due * variances)
    errors = np.log((counts + 0.5) / (due + 0.5))
    shift = np.sum(trust * errors.clip(-MOST_PULL, MOST_PULL)) / (trust.sum() + GIVEN_ADS)
    # Where the ads differ by more than their prior and their counts explain, the prior widens.
    beyond = (errors - shift) ** 2 - 1 / (due + 0.5) - given**2
    excess = np.sum(trust**2 * beyond) / (np.sum(trust**2) + 1)
    usual, lanes, prior = usual * math.exp(shift), np.empty((len(due), LANES)), cache(quantiles)
    for ad, deviation in enumerate(deviations):
        if excess > day.priors.wave_deviation**2:
            deviation = math.sqrt(given[ad] ** 2 + excess)
        if exposures[ad]:
            likelihood = counts[ad] * np.log(FACTORS) - usual[ad] * exposures[ad] * FACTORS
            lanes[ad] = quantiles(deviation, likelihood)
        else:
            lanes[ad] = prior(deviation)
    return usual[:, None] * lanes


def _decay(rows: np.ndarray, ages: np.ndarray, day: Day) -> float:
    """Return the posterior's median, by how each ad's counts fall over the ages of its rows."""
    priors, before = day.priors, day.earlier[-1].noted("decay", 0) if day.earlier else 0
    counts, exposures = rows[:, (rows[1] > 0).sum(axis=1) > 1]
    counts, rates = counts * (exposures > 0), np.append(0, math.log(2) / HALF_LIVES)
    # The rows of one day share its luck, so they tell less than their number.
    totals, days = counts.sum(axis=1), (exposures > 0).sum(axis=1)
    weights = 1 / (1 + priors.wave_deviation**2 * totals / days)
    fits = np.zeros(len(rates))
    for k, rate in enumerate(rates):
        logs = (rate * ages).clip(max=500)
        expected = np.log(np.sum(exposures * np.exp(logs), axis=1))
        fits[k] = np.sum(weights * (np.sum(counts * logs, axis=1) - totals * expected))
    prior = priors.fade_chance * _around(priors.half_life_seconds, priors.half_life_deviation)
    prior[0] = 1 - priors.fade_chance
    if before:  # what ads that have ended have shown lives on in this
        prior = prior / 4 + _around(math.log(2) / before, 0.3)
    with np.errstate(divide="ignore"):
        fits += np.log(prior)
    return weighted_median(rates, np.exp(fits - fits.max()))


def _around(half_life: float, deviation: float) -> np.ndarray:
    """Return the chance of no decay, which is 0, and then those of HALF_LIVES."""
    weights = np.exp(-((np.log(HALF_LIVES / half_life) / deviation) ** 2) / 2) + 1e-300
    return np.append(0, weights / weights.sum())


def _luck(counts: np.ndarray, expected: np.ndarray, weights: np.ndarray, prior: float) -> float:
    """Return by how much single waves' counts vary beyond a Poisson count, shrunk to a prior."""
    counts, expected, weights = (row[expected > 0] for row in (counts, expected, weights))
    trust = weights * expected * prior**2 / (1 + expected * prior**2)
    # Each ad's rate was fitted to about three such counts, which hides a third of their variance.
    beyond = ((1.5 * (counts - expected) ** 2 - expected) / expected.clip(1) ** 2).clip(max=1)
    variance = (np.sum(trust * beyond) + prior**2 * min(trust.sum(), 1)) / (trust.sum() + 1)
    return math.sqrt(max(variance, 0))
