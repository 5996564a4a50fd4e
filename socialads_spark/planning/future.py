"""The coming waves of a market as a supply and a demand, in periods and on a sample of users."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from socialads_spark.campaign.ads import grouped
from socialads_spark.campaign.day import Day
from socialads_spark.campaign.flight import NONE_HELD, Held
from socialads_spark.diffusion.streams import lots
from socialads_spark.planning.aim import LAST_WAVE
from socialads_spark.planning.caps import period_caps
from socialads_spark.planning.groups import pools_of
from socialads_spark.planning.sweeps import worths_of
from socialads_spark.planning.wave import Wave
from socialads_spark.planning.worth import Worth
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
    bounds, worths = _bounds(spans), worths_of(wave, ads)
    users, weights = _sample(wave, worths)
    waves = np.diff(bounds.clip(spans[:, :1], spans[:, 1:])).astype(np.float64)
    supply = Supply(
        weights,
        day.campaign.visits(users),
        np.empty(0),
        (day.clock.window or np.inf) / day.clock.wave,
        bounds.astype(np.float64),
        _pairs(wave, ads, bounds),
    )
    unbarred = replace(wave, day=replace(day, rivalled={}))  # the room holds that, until it lapses
    served, lists, reach = wave.delivery.serving.shares[ads], [], np.zeros(len(ads))
    sampled = {
        audience: np.flatnonzero(audience.has(users)) if audience else np.arange(len(users))
        for audience in {day.campaign.audiences[ad] for ad in ads}
    }
    for k, ad in enumerate(ads):
        own = sampled[day.campaign.audiences[ad]]
        rates = supply.visit_rates[own] * served[k]
        ctr = unbarred.ctr(ad, users[own]) / rates.clip(1e-30)
        values = (ctr * worths[ad].rough(users[own])).astype(np.float32)
        costs = wave.costs[ad][users[own]] if ad in wave.costs else 1
        order = descending(values * rates / costs)
        order = order[(values * rates)[order] > 1e-30]
        showings = _showings(day, ad, users[own], ctr)
        columns = (column[order].astype(np.float32) for column in (values, ctr, showings))
        lists.append((own[order].astype(np.uint32), *columns))
        used = 1 - (1 - rates / showings) ** waves[k].sum()
        reach[k] = np.sum(weights[own] * values * showings * used)
    listed, values, ctr, showings = map(np.concatenate, zip(*lists, strict=True))
    room, rivals = _rooms(day, ads, users, [own for own, *_ in lists], bounds)
    groups, siblings = np.arange(len(ads)), np.arange(len(ads))
    for members in grouped([day.ads[ad].budget_group for ad in ads]).values():
        groups[members], siblings[members] = members[0], np.roll(members, -1)
    pools, budgets = pools_of(wave)[ads], np.array([day.ads[ad].group_budget for ad in ads])
    budgets = np.where(np.isinf(budgets), aims.budgets[ads], budgets / aims.cpe[ads])
    waves_on = ((bounds[:-1] + bounds[1:] - 1) / 2 - spans[:, :1]).clip(0)
    freshness = np.exp(
        -(wave.delivery.fading.rates[ads, None] * day.clock.wave * waves_on).clip(0, 20)
    )
    demand = Demand(
        gaps=aims.gaps[ads],
        cpe=aims.cpe[ads],
        pools=np.where(np.isinf(pools), (aims.cpe * aims.gaps)[ads], pools),
        groups=groups,
        siblings=siblings,
        # A planned pair takes attention whether it is served or not, so it is worth its share.
        urgency=aims.priorities[ads] / budgets * served,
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
        rivals=rivals,
        values=values,
        showings=showings,
    )
    return Future(supply._replace(room=room), demand, ctr)


def _showings(day: Day, ad: int, users: np.ndarray, ctr: np.ndarray) -> np.ndarray:
    """Return what all the showings that are left to each user are worth, where the next is 1."""
    left = np.broadcast_to(day.ads[ad].frequency_cap - day.flight.views(ad, users), len(users))
    left = left.clip(1, max(len(day.chances(ad)), 1)).astype(np.float64)
    if day.ads[ad].by_impression:
        return left
    again = (day.priors.fatigue * (1 - ctr)).clip(0, 1 - 1e-9)
    return (1 - again**left) / (1 - again)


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


def _rooms(
    day: Day, ads: list[int], users: np.ndarray, lists: list[np.ndarray], bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return `Supply.room` and `Demand.rivals`."""
    places, rivals = np.full(day.campaign.users, -1, np.int32), list(lists)
    held = day.flight.held or NONE_HELD
    places[users] = np.arange(len(users))
    held = Held(*(column[places[held.users] >= 0] for column in held))
    free = day.limits.attention[users] - day.flight.load[users]
    rooms = [_room(day, free, places[held.users], held.times, bounds)]
    everyone, first = grouped([ad.exclusion_group for ad in day.ads]), len(users)
    for name, members in grouped([day.ads[ad].exclusion_group for ad in ads]).items():
        own = np.unique(np.concatenate([lists[k] for k in members]))
        for k in members:
            rivals[k] = (first + own.searchsorted(lists[k])).astype(np.uint32)
        shown = np.bincount(
            places[day.flight.recently_shown(everyone[name])] + 1, None, len(users) + 1
        )
        is_own = np.isin(held.ads, everyone[name]) & np.isin(places[held.users], own)
        rows = own.searchsorted(places[held.users[is_own]])
        rooms.append(_room(day, 1 - shown[own + 1], rows, held.times[is_own], bounds))
        first += len(own)
    return np.vstack(rooms), np.concatenate(rivals)


def _room(
    day: Day, free: np.ndarray, rows: np.ndarray, times: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """Return the room in each period's last wave: what is `free` now, and has come free by then."""
    clock = day.clock
    assert clock
    room = np.zeros((len(free), len(bounds)), np.float32)
    if len(rows):
        starts = clock.window_start + clock.wave * (bounds[1:] - 1)
        np.add.at(
            room, (rows, starts.searchsorted(np.nan_to_num(times, nan=clock.now), "right")), 1
        )
    room[:, 0] += free
    return np.cumsum(room[:, :-1], axis=1).clip(0)


def _pairs(wave: Wave, ads: list[int], bounds: np.ndarray) -> np.ndarray:
    """Return the most pairs in a wave of each period. A wave with no ad leaves its share to all."""
    limits, today = wave.day.limits, max(wave.aims.limits.seeds_left, 0.0)
    spans = np.array([(span.start, span.stop) for span in map(wave.day.waves, ads)])
    can_spend = [wave.day.ads[ad].terms.daily_budget > 0 for ad in ads]
    is_used = np.diff(bounds.clip(spans[:, :1], spans[:, 1:]))[can_spend].sum(axis=0) > 0
    pairs = np.full(len(is_used), limits.wave_seeds)
    if (left := limits.max_seeds - limits.earlier_seeds) < np.inf:
        later = max(left - today * is_used[0], 0) / max(np.diff(bounds)[1:][is_used[1:]].sum(), 1)
        pairs = np.minimum(pairs, later * is_used)
    return np.append(today, pairs[1:])


def _sample(wave: Wave, worths: Mapping[int, Worth]) -> tuple[np.ndarray, np.ndarray]:
    """Draw users, each as often as it matters to any ad, and return them with their weights."""
    campaign, kinds = wave.campaign, dict[object, list[int]]()
    for ad in worths:
        clicks, is_sparing = campaign.clicks[ad], ad in wave.costs
        kind = campaign.audiences[ad], id(clicks.listed), is_sparing, wave.beliefs[ad].number
        kinds.setdefault(kind, []).append(ad)
    shares = np.zeros(campaign.users)  # the largest that a user has in any kind's engagements
    owners, listings = np.zeros((2, campaign.users), np.int32)
    for number, (ad, *others) in enumerate(kinds.values()):
        users = campaign.members(ad)
        values = worths[ad].rough(users) * campaign.visits(users) * campaign.clicks[ad].of(users)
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
