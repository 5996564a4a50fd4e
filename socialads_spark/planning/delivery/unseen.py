"""Engagements that no seed of this wave will cause, and that no log holds yet."""

import math
from typing import NamedTuple

import numpy as np

from socialads_spark.campaign.day import Day
from socialads_spark.diffusion.streams import stream
from socialads_spark.planning.delivery.feeds import Feeds, logged_ctr
from socialads_spark.sources.times.parsing import DAY

# Mean lags, after which a log is all but complete. Before that, a user may have no cause only
# because its row has yet to come.
SETTLED = 3
STAND_INS, LEAST_STAND_INS = 8, 256  # for each engagement, so that their count is nearly Poisson


class Organic(NamedTuple):
    """The users who find an ad's post by themselves."""

    rate: float = 0.0  # a second
    so_far: float = 0.0  # those in the logs
    to_come: float = 0.0  # until the ad ends, with those whose rows are late


def usual_organic_rate(day: Day, ad: int) -> float:
    """Return the users a second who would find the post by themselves, by the prior."""
    own, clock = day.ads[ad], day.clock
    assert clock
    start = own.terms.start if own.terms.start > -math.inf else clock.now
    span = min(own.terms.end, clock.begin_of(day.waves(ad).stop)) - start
    engagements = own.budget / own.cpe * (own.ctr if own.by_impression else 1)
    return day.priors.organic_share * engagements / span if span > 0 else 0.0


def organic_of(day: Day, feeds: Feeds, ad: int, is_uncaused: np.ndarray) -> Organic:
    """Tell the rate by the engagements that have no cause, of which the recent count for more."""
    clock, flight, terms = day.clock, day.flight, day.ads[ad].terms
    assert clock
    ages = flight.engaged_times.ages(ad, clock.now)
    oldest = np.fmax.reduce(np.append(ages, flight.shown_times.ages(ad, clock.now)), initial=0)
    oldest = clock.now - terms.start if terms.start > -math.inf else oldest
    newest = max(own.silence + SETTLED * own.lag for own in (feeds.shown, feeds.engaged))
    if not flight.shown_times.is_given:
        return Organic()
    newest, patience = min(newest, max(oldest, 0)), day.priors.organic_patience_seconds
    memory = day.priors.memory_waves * max(clock.wave, DAY) / math.log(2)
    counted = ages[is_uncaused & (ages > newest) & (ages <= oldest)]
    watched = -memory * math.expm1((newest - oldest) / memory)
    found = np.exp((newest - counted) / memory).sum() + usual_organic_rate(day, ad) * patience
    rate = found / (watched + patience)
    left = min(terms.end - clock.now, day.waves(ad).stop * clock.wave)
    so_far = np.count_nonzero(is_uncaused & (ages > newest))
    so_far += rate * max(newest - feeds.engaged.mean, 0)
    return Organic(float(rate), float(so_far), float(rate * (left + feeds.engaged.mean)))


def late_clicks(day: Day, feeds: Feeds, ad: int, unlogged: float) -> float:
    """Return the clicks at the rates given that are not in the log, with `unlogged` impressions."""
    assert day.clock
    if not (feeds.clicks.mean and day.flight.engaged_times.is_given):
        return 0.0
    ctr, ages = logged_ctr(day, ad), day.flight.shown_times.ages(ad, day.clock.now)
    usual = ctr.mean() if len(ctr) else day.ads[ad].ctr
    return float(np.sum(ctr * (1 - feeds.clicks_logged(ages))) + usual * unlogged)


def stand_ins(day: Day, ad: int, late: float, organic: float) -> tuple[np.ndarray, np.ndarray]:
    """Return users and their chances, who stand for so many late clicks and organic engagements.

    Nobody knows who those are. A late click is like one of the latest seeds, and an organic
    engagement like that of anyone.
    """
    flight, rng = (
        day.flight,
        np.random.default_rng(int(stream(day.policy.seed, day.ads[ad].id, "unseen"))),
    )
    users, chances = [np.empty(0, np.int64)], [np.empty(0)]
    for count, pool in ((late, _latest_seeds), (organic, lambda *_: np.empty(0, np.int64))):
        if count > 0:
            size = min(max(math.ceil(STAND_INS * count), LEAST_STAND_INS), day.campaign.users)
            own = pool(day, ad)[:size]
            anyone = rng.choice(day.campaign.users, size - len(own), replace=False)
            own = np.setdiff1d(np.append(own, anyone), flight.engaged[ad])
            users.append(own)
            chances.append(np.full(len(own), min(count / max(len(own), 1), 1)))
    return np.concatenate(users).astype(np.uint32), np.concatenate(chances)


def _latest_seeds(day: Day, ad: int) -> np.ndarray:
    order = np.argsort(-np.nan_to_num(day.flight.shown_times.seconds[ad]), kind="stable")
    return day.flight.shown[ad][order].astype(np.int64)
