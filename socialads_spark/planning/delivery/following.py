"""Which stored plans the ad server did not follow, as another pacer served or a budget ended."""

import numpy as np

from socialads_spark.campaign.billing.budgets import is_spent
from socialads_spark.campaign.day import Day

FOLLOWED = 0.5  # of an ad's impressions during a wave; if fewer were planned, it was a shadow plan


def planned_shares(day: Day, ads: list[int]) -> np.ndarray:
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
    latest, times = day.earlier[-1], day.flight.shown_times
    since = times.seconds[ad] + times.tick / 2 - latest.now
    return day.flight.shown[ad][(since >= 0) & (since < latest.length)]


def stopped_waves(day: Day, starts: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Say whether a budget ran out on a day of each wave, so the ad was stopped: [waves, ads]."""
    clock, is_stopped = day.clock, np.zeros((len(starts), len(day.ads)), np.bool_)
    if not (clock and day.policy.server_stops and len(starts)):
        return is_stopped
    firsts, lasts = clock.days_of(starts)[:, None], clock.days_of(starts + spans - 1)[:, None]
    is_over = is_spent(day.campaign.ads, day.billed)
    for ad in day.running:
        postings = day.flight.postings[ad]
        postings = postings[(postings["billed"] > 0) & np.isfinite(postings["day"])]
        days, slots = np.unique(postings["day"], return_inverse=True)
        billed = np.bincount(slots, postings["billed"], len(days))
        full = days[billed >= (1 - 1e-9) * day.ads[ad].terms.daily_budget]
        is_stopped[:, ad] = ((firsts <= full) & (full <= lasts)).any(axis=1)
        is_stopped[:, ad] |= is_over[ad] & (lasts[:, 0] >= days.max(initial=-np.inf))
    return is_stopped
