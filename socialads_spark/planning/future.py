"""The coming waves of a market as a supply and a demand, in periods and on a sample of users."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from socialads_spark.campaign.day import Day
from socialads_spark.diffusion.streams import lots
from socialads_spark.planning.aim import LAST_WAVE
from socialads_spark.planning.caps import period_caps
from socialads_spark.planning.sweeps import rough_worths
from socialads_spark.planning.wave import Wave
from socialads_spark.selection.ordering import descending
from socialads_spark.selection.supply import Demand, Supply

# The first periods are single waves, and each later one is longer by a share. A period also ends
# wherever an ad starts or stops, as far as the limit on their number allows.
SINGLE_WAVES, LENGTHENING, MOST_PERIODS = 8, 1.4, 128
# The sample has so many users for each audience, which tells its supply to a few percent, and
# fewer where it or the ads' lists would be longer than is quick to share out.
AUDIENCE_USERS, LEAST_USERS, MOST_USERS, MOST_LISTED = 1024, 16, 250_000, 2_000_000
ASAP = 1e-3  # of one period's pace, for the next, which an ad in a hurry thus uses only if it must


class Future(NamedTuple):
    supply: Supply
    demand: Demand  # in which no ad bids
    ctr: np.ndarray  # of each listed user, once served


def future_of(wave: Wave, ads: list[int]) -> Future:
    """Return the waves from this one on, for those of the ads that still have anything to win."""
    day, aims = wave.day, wave.aims
    assert wave.delivery and day.clock
    spans = np.array([(span.start, span.stop) for span in map(day.chances, ads)])
    bounds, worths = _bounds(spans), rough_worths(wave, ads)
    users, weights = _sample(wave, worths)
    waves = np.diff(bounds.clip(spans[:, :1], spans[:, 1:])).astype(np.float64)
    supply = Supply(
        weights,
        day.campaign.visits(users),
        _room(day, users, bounds),
        (day.clock.window or np.inf) / day.clock.wave,
        bounds.astype(np.float64),
        _pairs(wave, ads, bounds),
    )
    served, lists, reach = wave.delivery.serving.shares[ads], [], np.zeros(len(ads))
    for k, ad in enumerate(ads):
        rates = supply.visit_rates * served[k]
        ctr = wave.ctr(ad, users) / rates.clip(1e-30)
        values = (ctr * worths[ad][users]).astype(np.float32)
        own = np.flatnonzero(values * rates > 1e-30)
        own = own[descending(values[own] * rates[own])]
        lists.append((own.astype(np.uint32), values[own], ctr[own].astype(np.float32)))
        visits = 1 - (1 - rates[own]) ** waves[k].sum()
        reach[k] = np.sum(weights[own] * values[own] * visits)
    listed, values, ctr = map(np.concatenate, zip(*lists, strict=True))
    waves_on = ((bounds[:-1] + bounds[1:] - 1) / 2 - spans[:, :1]).clip(0)
    freshness = np.exp(
        -(wave.delivery.fading.rates[ads, None] * day.clock.wave * waves_on).clip(0, 20)
    )
    demand = Demand(
        gaps=aims.gaps[ads],
        # A planned pair takes attention whether it is served or not, so it is worth its share.
        urgency=aims.priorities[ads] / aims.budgets[ads] * served,
        bids=np.zeros(len(ads)),
        served=served,
        reach=reach,
        caps=period_caps(wave, ads, bounds, waves),
        waves=waves,
        freshness=freshness,
        # As many impressions in each wave, so more is won while it is fresh.
        pace=_pace(day, ads, bounds, spans, waves) * freshness,
        starts=np.cumsum([0, *(len(own) for own, *_ in lists)]),
        users=listed,
        values=values,
    )
    return Future(supply, demand, ctr)


def _bounds(spans: np.ndarray) -> np.ndarray:
    """Return the wave at which each period begins, and last the end of all."""
    ladder = np.append(np.arange(SINGLE_WAVES), SINGLE_WAVES * LENGTHENING ** np.arange(64))
    ladder = np.unique(ladder.clip(max=spans.max()).astype(np.int64))
    dates = np.setdiff1d(spans, ladder)
    return np.union1d(ladder, dates[:: len(dates) // (MOST_PERIODS - len(ladder)) + 1])


def _pace(
    day: Day, ads: list[int], bounds: np.ndarray, spans: np.ndarray, waves: np.ndarray
) -> np.ndarray:
    has_last = (bounds[:-1] < spans[:, 1:]) & (spans[:, 1:] <= bounds[1:])
    is_asap = np.array([day.ads[ad].terms.is_asap for ad in ads])[:, None]
    hurried = ASAP ** np.cumsum(waves > 0, axis=1).clip(max=64)
    return np.where(is_asap, hurried, waves - (1 - LAST_WAVE) * has_last)


def _room(day: Day, users: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return each user's free attention in each period's last wave, if no more were served."""
    clock, (held, times) = day.clock, day.flight.held
    assert clock
    room = np.zeros((len(users), len(bounds)), np.float32)
    if len(held):
        places = np.full(day.campaign.users, -1)
        places[users] = np.arange(len(users))
        held, times = places[held], np.nan_to_num(times, nan=clock.now)
        freed = np.searchsorted(clock.window_start + clock.wave * (bounds[1:] - 1), times, "right")
        np.add.at(room, (held[held >= 0], freed[held >= 0]), 1)
    room[:, 0] += day.limits.attention[users] - day.flight.load[users]
    return np.cumsum(room[:, :-1], axis=1).clip(0)


def _pairs(wave: Wave, ads: list[int], bounds: np.ndarray) -> np.ndarray:
    """Return the most pairs in a wave of each period. A wave with no ad leaves its share to all."""
    limits, today = wave.day.limits, max(wave.aims.limits.seeds_left, 0.0)
    spans = np.array([(span.start, span.stop) for span in map(wave.day.waves, ads)])
    can_spend = [wave.day.ads[ad].terms.daily_budget > 0 for ad in ads]
    is_used = np.diff(bounds.clip(spans[:, :1], spans[:, 1:]))[can_spend].any(axis=0)
    pairs = np.full(len(is_used), limits.wave_seeds)
    if (left := limits.max_seeds - limits.earlier_seeds) < np.inf:
        later = max(left - today * is_used[0], 0) / max(np.diff(bounds)[1:][is_used[1:]].sum(), 1)
        pairs = np.minimum(pairs, later * is_used)
    return np.append(today, pairs[1:])


def _sample(wave: Wave, worths: Mapping[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Draw users, each as often as it matters to any ad, and return them with their weights."""
    campaign, kinds = wave.campaign, dict[object, list[int]]()
    for ad in worths:
        kind = campaign.audiences[ad], id(campaign.clicks[ad].listed), wave.beliefs[ad].number
        kinds.setdefault(kind, []).append(ad)
    shares = np.zeros(campaign.users)  # the largest that a user has in any kind's engagements
    owners, listings = np.zeros((2, campaign.users), np.int32)
    for number, (ad, *others) in enumerate(kinds.values()):
        users = campaign.members(ad)
        values = worths[ad][users] * campaign.visits(users) * campaign.clicks[ad].of(users)
        values /= max(values.sum(), 1e-30)
        owners[users[values > shares[users]]] = number
        shares[users] = np.maximum(shares[users], values)
        listings[users] += 1 + len(others)
    size = float(AUDIENCE_USERS)
    while (chances := (size * shares).clip(max=1)).sum() > MOST_USERS or (
        np.sum(chances * listings) > MOST_LISTED
    ):
        if (size := size / 2) < LEAST_USERS:
            break
    # A systematic sample is steadiest in order, and each kind of ad has a sample of its own.
    order = descending(lots(np.arange(campaign.users), wave.policy.seed, "outlook"))
    order = order[descending(chances[order])]
    order = order[descending(owners[order])]
    sums, is_first = np.cumsum(chances[order]), np.diff(owners[order], prepend=-1) != 0
    before = np.append(0, sums[:-1])
    firsts = np.maximum.accumulate(before * is_first)
    users = order[np.floor(sums - firsts + 0.5) > np.floor(before - firsts + 0.5)]
    return users.astype(np.int64), 1 / chances[users]
