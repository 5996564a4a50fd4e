"""What each ad of a market has yet to win, and how much of that each coming wave may win."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from socialads_spark.campaign.day import Day
from socialads_spark.diffusion.graph import LANES
from socialads_spark.diffusion.reach import Reach
from socialads_spark.planning.market.history import MOMENTS
from socialads_spark.planning.market.posterior import Posterior

LAST_WAVE = 0.25  # of an even share, which is left to an ad's last wave, so that it lands closely
MOST_PERIODS = 16
# Of the prior win rate. An ad that is served less gets no more pairs than at this, as they would
# flood it if its serving came back.
LEAST_SERVED = 0.1
STOPPED_COST = 0.05  # of the cost of planning too much, which is left where the ad server stops ads


class Schedule(NamedTuple):
    """This wave's part in each ad's flight."""

    waves_left: np.ndarray  # [ads]; with this one, or 0 for an ad that is outside its dates
    caps: np.ndarray  # [ads]; the money that its daily budget allows
    pairs: float  # the most that it may plan


def schedule_of(day: Day) -> Schedule:
    ads, limits = range(len(day.ads)), day.limits
    starts, stops = np.array([(span.start, span.stop) for span in map(day.waves, ads)]).T
    can_spend = np.array([ad.terms.daily_budget > 0 and ad.budget for ad in day.ads]) > 0
    can_spend &= day.spent < [ad.budget for ad in day.ads]
    waves = stops[can_spend & (stops > starts)].max(initial=1)
    share = np.ceil(max(limits.max_seeds - limits.earlier_seeds, 0) / waves)
    return Schedule(
        waves_left=stops * (starts == 0),
        caps=np.concatenate([day.allowances(ad, np.arange(2)) for ad in ads]),
        pairs=min(limits.seeds_left, float(share)) if waves > 1 else limits.seeds_left,
    )


class Coming(NamedTuple):
    """What each ad will have with no further pair, beyond its logs. All are [ads]."""

    late_clicks: np.ndarray
    unseen: np.ndarray  # the engagements that those and the organic users bring
    billable: np.ndarray  # those and the responses under way, or else the unlogged impressions
    soon: np.ndarray  # the part of that which falls to today's daily budget
    tomorrow: np.ndarray  # the share of what this wave wins that falls to the next day's


def within_attribution(day: Day, posterior: Posterior) -> np.ndarray:
    """Return for each ad the share of the responses to this wave that come in time to be billed."""
    clock = day.clock
    assert clock
    ends = np.array([[ad.terms.end] for ad in day.ads]).clip(clock.now, clock.now + 1e12)
    waits = ends + min(clock.attribution, 1e12) - clock.now
    waits = waits - (np.minimum(clock.end, ends) - clock.now) * MOMENTS
    shares = day.priors.share_due(waits, posterior.delays[:, LANES // 2, None]).mean(axis=1)
    return np.where(shares > 0.98, 1, shares)  # no delay is known well enough to tell the rest


def coming_of(
    day: Day, posterior: Posterior, reach: dict[int, Reach], appeals: np.ndarray
) -> Coming:
    columns = np.zeros((len(Coming._fields), len(day.ads)))
    for ad in day.running:
        columns[:, ad] = _coming(day, posterior, ad, reach[ad], appeals[ad, LANES // 2])
    return Coming(*columns)


def _coming(day: Day, posterior: Posterior, ad: int, reach: Reach, appeal: float) -> list[float]:
    clock, terms, delivery, history = day.clock, day.ads[ad].terms, day.delivery, posterior.history
    assert clock
    seeds = delivery.shown[ad][
        :: len(delivery.shown[ad]) // 1000 + 1
    ]  # which stand for the late ones
    left = day.ads[ad].budget / day.ads[ad].cpe - delivery.billed[ad]
    sizes = 1 + reach.expected(np.array([appeal]), max(left, 1))
    ctr = day.campaign.clicks[ad].of(seeds).mean() if len(seeds) else day.ads[ad].ctr
    clicks = posterior.win_rate[ad] * history.unlogged[:, ad].sum() * ctr
    by_friends = soon = earned = (
        0.0  # the last is the share of its engagements that friends brought
    )
    if counts := posterior.counts.get(ad):
        clicks, soon = clicks + counts.unlogged, appeal * counts.soon
        chances = np.minimum(appeal * counts.chances, 1)
        by_friends = np.sum(chances * sizes[reach.classes[counts.followers]])
        earned = counts.earned[0].sum() / max(len(delivery.engaged[ad]), 1)
    clicks *= posterior.click_factor[ad] * math.exp(min(posterior.decay * clock.wave / 2, 1))
    begin = max(terms.start, clock.now - posterior.feeds.engaged.mean)
    end = min(terms.end, clock.begin_of(day.waves(ad).stop))
    organic = posterior.organic_rates[ad] * max(end - begin, 0)
    # A run that starts late finds rows of its own wave, which no bill holds yet.
    late = delivery.late
    morning = late.engagements[ad] if len(late.counted.ads) and len(late.engagements) > 1 else 0
    size = sizes[reach.classes[seeds]].mean() if len(seeds) else 1
    unseen = size * clicks + (1 + appeal * reach.typical) * organic + morning
    if day.ads[ad].by_impression:
        unlogged = posterior.win_rate[ad] * np.sum((history.visits - history.due)[:, ad])
        morning = len(late.counted.users_of([ad]))
        today = unlogged if clock.now > clock.midnight else 0
        return [clicks, unseen, unlogged + morning, today + morning, 0]
    soon += clicks * min((clock.now - clock.midnight) / (posterior.feeds.clicks.mean or 1), 1)
    soon += min(posterior.organic_rates[ad] * clock.horizon, organic) + morning
    waits, delay = clock.horizon - clock.wave * MOMENTS, posterior.delays[ad, LANES // 2]
    tomorrow = earned * (1 - day.priors.share_due(waits, delay).mean())
    return [clicks, unseen, unseen + by_friends, soon, min(tomorrow, 0.25)]


def periods_of(spans: np.ndarray) -> np.ndarray:
    """Return the waves that bound the periods: this wave alone, and longer ones further off.

    `spans` has each ad's first wave, and the one after its last.
    """
    bounds = np.union1d([0, 1], spans)
    if len(bounds) > MOST_PERIODS + 1:
        wanted = np.geomspace(1, bounds[-1], MOST_PERIODS).round()
        bounds = np.union1d(0, bounds[bounds.searchsorted(wanted)])
    while len(bounds) <= MOST_PERIODS:
        # A period is as rough as it is long beside the flights of the ads that run in it,
        # and a near one matters more.
        runs = (spans[:, :1] < bounds[1:]) & (bounds[:-1] < spans[:, 1:])
        needs = np.sum(runs / np.diff(spans), axis=0) * (np.diff(bounds) - 1) / np.log1p(bounds[1:])
        if not needs.any():
            break
        bounds = np.insert(bounds, needs.argmax() + 1, bounds[needs.argmax() :][:2].sum() // 2)
    return bounds


def even_shares(day: Day, posterior: Posterior, waves_left: np.ndarray) -> np.ndarray:
    """Return the share of its gap that each ad's pace gives this wave: more, where posts decay."""
    assert day.clock
    fall = min(max(posterior.decay * day.clock.wave, 1e-12), 5)
    later = np.maximum(waves_left - 1, 0)
    waves = np.expm1(-fall * later) / math.expm1(-fall) + LAST_WAVE * np.exp(-fall * later)
    # A short wave's share may be less than a seed, so it takes over what the day has left.
    shares = np.maximum(
        1 / np.maximum(waves, 1), [day.even_allowance(ad) for ad in range(len(waves))]
    )
    return np.where([ad.terms.is_asap for ad in day.ads], 1, shares) * (waves_left > 0)


def leaning(day: Day) -> float:
    """Return by how many deviations to aim past a limit, as in the newsvendor's problem."""
    cost = day.policy.overshoot_cost * (STOPPED_COST if day.policy.server_stops else 1)
    chance = min(max(1 / (1 + cost), 0.02), 0.98)  # of reaching it; tails are too little known
    return NormalDist().inv_cdf(chance) if day.policy.objective == "risk" else 0.0
