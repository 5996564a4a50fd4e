"""How much of what is planned for each ad gets served, by the earlier waves against `shown`."""

from typing import NamedTuple

import numpy as np

from socialads_spark.campaign.day import Day
from socialads_spark.planning.delivery.feeds import Feeds
from socialads_spark.planning.delivery.following import FOLLOWED, planned_shares, stopped_waves

MOMENTS = (np.arange(16) + 0.5) / 16  # of a wave, at which a log's completeness is taken
FEW_UNLOGGED = 0.02  # of a wave's impressions; for so few, its seeds are not worth reading
SUREST = 0.99  # that a seed is taken to have been served
# An ad that is never served keeps a trickle of seeds, by which it can be seen to recover. A rate
# over 1 means more visits than were expected, and one far over it another system's impressions.
LEAST_RATE, MOST_RATE = 0.01, 2.0
FIRST_WEIGHT = 1.0  # of the rate that was believed before, beside about ten for each ad's own


class History(NamedTuple):
    """The earlier waves' impressions. Arrays are [waves, ads], and 0 where nothing is known."""

    visits: np.ndarray  # that were planned
    due: np.ndarray  # the part of those whose rows the log would hold by now
    unlogged: np.ndarray  # the part of which neither the row nor a click would be there
    served: np.ndarray  # the rows that it does hold
    ages: np.ndarray  # [waves]; seconds since the middle of each
    weights: np.ndarray  # [waves]; by how recent each is
    planned: np.ndarray  # the share of the rows served whose pairs were planned; 1 if unknown
    is_stopped: np.ndarray  # by the ad server, at a budget

    @property
    def is_telling(self) -> np.ndarray:
        """Whether each wave shows what a plan brings, as it was followed to its end."""
        return (self.planned >= FOLLOWED) & ~self.is_stopped


class Serving(NamedTuple):
    rates: np.ndarray  # [ads]; the share of the visiting seeds that is served
    doubts: np.ndarray  # [ads]; the relative deviation of that

    @property
    def shares(self) -> np.ndarray:
        """The rates, without the part over 1 that only says that more users visit."""
        return np.minimum(self.rates, 1)


def history_of(day: Day, feeds: Feeds) -> History:
    assert day.clock
    now, times, shape = day.clock.now, day.flight.shown_times, (len(day.earlier), len(day.ads))
    starts, lengths = (
        np.array([getattr(w, name) for w in day.earlier]) for name in ("now", "length")
    )
    spans = np.minimum(lengths, np.diff(starts, append=now))  # the next wave takes its place
    visits, served = np.zeros((2, *shape))
    for ad in day.running if times.is_given and day.earlier else ():
        planned, shown = np.array(
            [(w.notes["visits"][ad], w.notes["shown"][ad]) for w in day.earlier]
        ).T
        if len(own := times.seconds[ad]) and np.isnan(own).all():
            rows = np.diff(shown, append=len(own))
        else:  # a date stands for the middle of its day
            rows = np.diff(
                np.sort(own + times.tick / 2).searchsorted([starts, starts + spans]), axis=0
            )[0]
        is_known = (planned > 0) & (rows >= 0) & (times.tick <= lengths if len(own) else True)
        visits[is_known, ad], served[is_known, ad] = (
            (planned * spans / lengths)[is_known],
            rows[is_known],
        )
    ages = now - starts[:, None] - spans[:, None] * MOMENTS
    logged, clicks = feeds.shown.logged(ages), feeds.clicks.logged(ages)
    return History(
        visits=visits,
        due=visits * logged.mean(axis=1)[:, None],
        unlogged=visits * (1 - np.maximum(logged, clicks)).mean(axis=1)[:, None],
        served=served,
        ages=now - starts - spans / 2,
        weights=0.5 ** ((starts[-1:] - starts) / day.clock.wave / day.priors.memory_waves),
        planned=planned_shares(day, np.flatnonzero(visits[-1:].any(axis=0)).tolist()),
        is_stopped=stopped_waves(day, starts, spans),
    )


def has_unknown_visits(day: Day) -> bool:
    """Say whether nothing tells how many users visit. A given serve rate stands for that too."""
    return day.campaign.visit_rates is None and "serve_rate" not in day.policy.priors


def serving_of(day: Day, history: History) -> Serving:
    """Pool the ads, so that each moves from the market's rate as far as its own waves warrant."""
    priors = day.priors
    due, served = history.due * history.is_telling, history.served * history.is_telling
    before = [
        wave.serve_rate
        for wave in day.earlier
        if wave.serve_rate > 0 and not (wave.notes["followed"] < FOLLOWED).any()
    ]
    usual, is_seen = (before or [priors.serve_rate])[-1], due.sum(axis=0) > 0
    if has_unknown_visits(day):  # the prior is then the most that any wave has had served
        usual = min(usual, priors.serve_rate)
    if not is_seen.any():
        return Serving(np.full(len(day.ads), usual), np.zeros(len(day.ads)))
    # However many impressions a wave has, it is one wave, and they all share its luck.
    weights = history.weights[:, None] / (1 + priors.wave_deviation**2 * usual * due)
    got, wanted = np.sum(weights * served, axis=0), np.sum(weights * due, axis=0)
    own, noise = got[is_seen] / wanted[is_seen], 1 / wanted[is_seen]
    trust = 1 / (priors.serve_deviation**2 + noise)
    usual = (np.sum(trust * own) + FIRST_WEIGHT * usual) / (trust.sum() + FIRST_WEIGHT)
    spread = _between_ads(own / usual, noise / usual, priors.serve_deviation)
    shape = 1 / spread**2  # of the gamma prior on an ad's rate
    rates = ((got + shape) / (wanted + shape / usual)).clip(
        LEAST_RATE * priors.serve_rate, MOST_RATE
    )
    return Serving(rates, np.minimum(1 / np.sqrt(got + shape), spread))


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
                users, times = seeds[ad], day.flight.shown_times.seconds[ad]
                if (cap := day.ads[ad].frequency_cap) > 1:
                    logged = day.flight.shown[ad][times >= wave.now]
                    users = users[
                        (day.flight.views(ad, users) == cap - 1) & ~np.isin(users, logged)
                    ]
                served = np.minimum(rates[ad] * day.campaign.visits(users), SUREST)
                odds.setdefault(ad, []).append(
                    (users, served * (1 - due[ad] / visits[ad]) / (1 - served))
                )
    chances = {}
    for ad, waves in odds.items():
        users, places = np.unique(
            np.concatenate([users for users, _ in waves]), return_inverse=True
        )
        sums = np.bincount(places, np.concatenate([own for _, own in waves]), len(users))
        chances[ad] = users, sums / (1 + sums)
    return chances


def _between_ads(ratios: np.ndarray, noise: np.ndarray, prior: float) -> float:
    """Return the deviation of ratios from 1, beyond the variance of their `noise`.

    The prior counts as one ratio, and a noisy ratio as less than one.
    """
    weights = 1 / (1 + noise / prior**2) ** 2
    excess = np.minimum((ratios - 1) ** 2 - noise, 1)
    return float(np.sqrt((max(np.sum(weights * excess), 0) + prior**2) / (weights.sum() + 1)))
