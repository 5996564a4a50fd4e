"""The earlier waves against `shown`: how much of each was due, served, and still hidden."""

from typing import NamedTuple

import numpy as np

from socialads_spark.campaign.billing.budgets import is_spent
from socialads_spark.campaign.day import Day
from socialads_spark.campaign.delivery_log import Held
from socialads_spark.planning.market.feeds import SURPRISE, Feeds

MOMENTS = (np.arange(16) + 0.5) / 16  # of a wave, at which a log's completeness is taken
FOLLOWED = 0.5  # of an ad's impressions during a wave; if fewer were planned, it was a shadow plan
FEW_UNLOGGED = 0.02  # of a wave's impressions; for so few, its seeds are not worth reading


class History(NamedTuple):
    """The earlier waves' impressions. Arrays are [waves, ads], and 0 where nothing is known."""

    visits: np.ndarray  # that were planned
    due: np.ndarray  # the part of those whose rows the log would hold by now
    unlogged: np.ndarray  # the part of which neither the row nor a click would be there
    served: np.ndarray  # the rows that it does hold
    planned: np.ndarray  # the share of those whose pairs were planned; 1 if unknown
    weights: np.ndarray  # by its age; 0 if another pacer served, or the ad server stopped the ad


def history_of(day: Day, feeds: Feeds) -> History:
    assert day.clock
    now, times, shape = day.clock.now, day.delivery.shown_times, (len(day.earlier), len(day.ads))
    starts, lengths = (
        np.array([getattr(w, name) for w in day.earlier]) for name in ("now", "length")
    )
    spans = np.minimum(lengths, np.diff(starts, append=now))  # the next wave takes its place
    visits, served = np.zeros((2, *shape))
    for ad in day.running if times.is_given and day.earlier else ():
        planned, shown = np.array(
            [(w.notes["visits"][ad], w.notes["shown"][ad]) for w in day.earlier]
        ).T
        if len(seconds := times.seconds[ad]) and np.isnan(seconds).all():
            rows = np.diff(shown, append=len(seconds))
        else:  # a date stands for the middle of its day
            rows = np.diff(
                np.sort(seconds + times.tick / 2).searchsorted([starts, starts + spans]), axis=0
            )[0]
        is_known = (planned > 0) & (rows >= 0) & (times.tick <= lengths if len(seconds) else True)
        visits[is_known, ad], served[is_known, ad] = (
            (planned * spans / lengths)[is_known],
            rows[is_known],
        )
    ages = now - starts[:, None] - spans[:, None] * MOMENTS
    logged, clicks = feeds.shown.logged(ages), feeds.clicks.logged(ages)
    planned = _planned_shares(day, np.flatnonzero(visits[-1:].any(axis=0)).tolist())
    weights = 0.5 ** ((starts[-1:] - starts) / day.clock.wave / day.priors.memory_waves)
    return History(
        visits=visits,
        due=visits * logged.mean(axis=1)[:, None],
        unlogged=visits * (1 - np.maximum(logged, clicks)).mean(axis=1)[:, None],
        served=served,
        planned=planned,
        weights=weights[:, None] * (planned >= FOLLOWED) * ~_stopped_waves(day, starts, spans),
    )


def has_unknown_visits(day: Day) -> bool:
    """Say whether nothing tells how many users visit. A given serve rate stands for that too."""
    return day.campaign.visit_rates is None and "serve_rate" not in day.policy.priors


def usual_win_rate(day: Day) -> float:
    """Return the market's win rate as it was last believed, unless another pacer served then."""
    before = [
        wave.serve_rate
        for wave in day.earlier
        if wave.serve_rate > 0 and not (wave.notes["followed"] < FOLLOWED).any()
    ]
    usual = before[-1] if before else day.priors.serve_rate
    # With no visit rates, the prior is the most that any wave has had served.
    return min(usual, day.priors.serve_rate) if has_unknown_visits(day) else usual


def maybe_served(
    day: Day, history: History, rates: np.ndarray
) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Return each ad's earlier seeds, with the chance that each was served and is not logged yet.

    They were the best users and still look it, though one more showing would pass the ad's cap.
    """
    odds: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
    for wave, visits, due in zip(day.earlier, history.visits, history.due, strict=True):
        if ads := np.flatnonzero(due < (1 - FEW_UNLOGGED) * visits).tolist():
            seeds = wave.seeds()
            for ad in ads:
                users, times = seeds[ad], day.delivery.shown_times.seconds[ad]
                if (cap := day.ads[ad].frequency_cap) > 1:
                    logged = day.delivery.shown[ad][times >= wave.now]
                    users = users[
                        (day.delivery.views(ad, users) == cap - 1) & ~np.isin(users, logged)
                    ]
                served = np.minimum(rates[ad] * day.campaign.visits(users), 0.99)
                unlogged = served * (1 - due[ad] / visits[ad])
                odds.setdefault(ad, []).append((users, unlogged / (1 - served)))
    chances = {}
    for ad, waves in odds.items():
        planned, of_planned = map(np.concatenate, zip(*waves, strict=True))
        users, places = np.unique(planned, return_inverse=True)
        sums = np.bincount(places, of_planned, len(users))
        chances[ad] = users, sums / (1 + sums)
    return chances


def with_hidden_pairs(day: Day, feeds: Feeds, history: History) -> Day:
    """Count an earlier wave's pairs against attention until `shown` has caught up with it."""
    clock, delivery, hidden = day.clock, day.delivery, []
    assert clock
    for wave, planned in zip(day.earlier, history.planned, strict=True):
        if (end := min(wave.now + wave.length, clock.now)) <= clock.window_start:
            continue
        since = [
            times - wave.now + delivery.shown_times.tick for times in delivery.shown_times.seconds
        ]
        if np.isnan(times := np.concatenate(since)).any():
            continue
        span = end - wave.now
        rows = np.sum((times > 0) & (times < span + delivery.shown_times.tick))
        # Rows are late by the usual lag, or they stop sooner than chance would have it.
        late = rows * (1 - feeds.shown.logged(clock.now - wave.now - span * MOMENTS)).mean()
        last = times.max(initial=0)
        if not last or late > 1 or rows * np.log(span / last) > SURPRISE:
            for ad, seeds in enumerate(wave.seeds()):
                unlogged = np.setdiff1d(seeds, delivery.shown[ad][since[ad] > 0]).astype(np.int64)
                hidden.append(ad << 32 | unlogged[: None if planned[ad] >= FOLLOWED else 0])
    if not hidden:
        return day
    keys = np.sort(np.concatenate(hidden))
    return day.holding(Held(keys >> 32, keys & 0xFFFFFFFF, np.full(len(keys), clock.window_start)))


def _planned_shares(day: Day, ads: list[int]) -> np.ndarray:
    """Return the share of each earlier wave's impressions that was planned: [waves, all ads].

    Each run works it out for the latest wave, and notes it. It is 1 where nothing tells.
    """
    shares = np.full((len(day.earlier), len(day.ads)), np.nan)
    for number, later in enumerate(day.earlier[1:]):
        shares[number] = later.notes["followed"]
    unplanned = {ad: users for ad in ads if len(users := _shown_in_latest_wave(day, ad))}
    counts = {ad: len(users) for ad, users in unplanned.items()}
    # While a run is late, the wave before is still being served.
    for wave in day.earlier[:-3:-1]:
        if any(map(len, unplanned.values())):
            seeds = wave.seeds()
            if wave is day.earlier[-1] and not any(map(len, seeds)):  # they were pruned
                break
            for ad, users in unplanned.items():
                unplanned[ad] = users[~np.isin(users, seeds[ad])]
                shares[-1, ad] = 1 - len(unplanned[ad]) / counts[ad]
    return np.nan_to_num(shares, nan=1.0)


def _shown_in_latest_wave(day: Day, ad: int) -> np.ndarray:
    latest, times = day.earlier[-1], day.delivery.shown_times
    since = times.seconds[ad] + times.tick / 2 - latest.now
    return day.delivery.shown[ad][(since >= 0) & (since < latest.length)]


def _stopped_waves(day: Day, starts: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Say whether a budget ran out on a day of each wave, so the ad was stopped: [waves, ads]."""
    clock, is_stopped = day.clock, np.zeros((len(starts), len(day.ads)), np.bool_)
    if not (clock and day.policy.server_stops and len(starts)):
        return is_stopped
    firsts, lasts = clock.days_of(starts)[:, None], clock.days_of(starts + spans - 1)[:, None]
    is_over = is_spent(day.campaign.ads, day.billed)
    for ad in day.running:
        postings = day.delivery.postings[ad]
        postings = postings[(postings["billed"] > 0) & np.isfinite(postings["day"])]
        days, slots = np.unique(postings["day"], return_inverse=True)
        billed = np.bincount(slots, postings["billed"], len(days))
        full = days[billed >= (1 - 1e-9) * day.ads[ad].terms.daily_budget]
        is_stopped[:, ad] = ((firsts <= full) & (full <= lasts)).any(axis=1)
        is_stopped[:, ad] |= is_over[ad] & (lasts[:, 0] >= days.max(initial=-np.inf))
    return is_stopped
