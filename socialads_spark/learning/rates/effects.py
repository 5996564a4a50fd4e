"""All that decides a click but the user: the ad, its age, and the fatigue of repeats.

    P(click) = rate[ad] x exp(-decay x the ad's age) x fatigue[earlier showings] x factor[user]

A pacer shows some ads to keen users, and may know more of them than the logs do. So ads and repeats
are compared within each user's impressions, as fixed effects are.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from socialads_spark.diffusion.priors import Priors
from socialads_spark.errors import InputError
from socialads_spark.lake.model import Summary
from socialads_spark.learning.arrays import unpack
from socialads_spark.learning.fit.appeal import DEVIATIONS, Appeal, ItemEvidence, fit_appeal
from socialads_spark.learning.lags import DAY
from socialads_spark.learning.logs import calendar_of
from socialads_spark.learning.rates.buckets import MOST_SHOWINGS, Bucket, Impressions, Joined
from socialads_spark.learning.rates.figures import Estimate, judged, tested_days

WINDOW_LAGS = 10  # an engagement is a click for so many median lags after a showing, or for a day
MOST_ROUNDS, SETTLED = 12, 0.003  # the mean change of the ads' rates at which the rounds end
ALIKE = 1e9  # the shape of a gamma prior under which all users are alike
DECAY = 0.1  # the prior deviation of the decay: most ads take a week or more to halve
FEW_CLICKS = 3  # with fewer, the fixed effects of an ad's users are little but its clicks
_NO_CLICKS = (
    "engaged: no row follows a row of `shown` with its `ad_id` and `user_id`, so there is no "
    "click to learn from. Give both logs the same ids, the same days and the same zone."
)


@dataclass(frozen=True)
class Effects:
    """All that decides a click but the user."""

    logged: np.ndarray  # [days]: the share of that day's clicks that `engaged` would hold
    window: float
    ads: np.ndarray  # each one's rate on its middle day
    middles: np.ndarray  # [ads]: the mean day of its first showings
    fatigue: np.ndarray  # [MOST_SHOWINGS]: by the number of earlier showings
    decay: float = 0.0  # a day
    age_variance: float = 0.0  # of the first showings, about their ads' middle days

    def clicks(self, rows: Impressions) -> tuple[np.ndarray, np.ndarray]:
        """Return each impression's clicks, and those due from a user whose factor is 1."""
        logged, ages = self.logged[rows.day], rows.day - self.middles[rows.ad]
        decayed = np.exp((-self.decay * ages).clip(-5, 5))
        due = self.ads[rows.ad] * decayed * self.fatigue[rows.repeat] * logged
        return (rows.lag <= self.window) & (logged > 0), due


class AdSums(NamedTuple):
    """Sums over first showings. Each but the clicks counts by its user's factor."""

    clicks: np.ndarray  # [ads]
    due: np.ndarray  # [ads]
    showings: np.ndarray  # [ads]
    days: np.ndarray  # [ads]
    decay: np.ndarray  # the slope of the log likelihood in it, and the curvature
    users: np.ndarray  # the variance of the users' factors, as a numerator and a denominator


def fit_effects(joined: Joined) -> tuple[Effects, AdSums, np.ndarray, dict[str, Summary]]:
    """Return the effects, the plain sums, the clicks due to each ad if typical, and the fatigue."""
    effects, raw, due = _fit_ads(joined, _first_effects(joined))
    cut = len(effects.logged) - tested_days(len(effects.logged))
    fatigue, parts = _fit_fatigue(np.sum(joined.run(_count_repeats, 0, effects, cut), axis=0))
    return replace(effects, fatigue=fatigue), raw, due, parts


def _first_effects(joined: Joined) -> Effects:
    if not len(joined.lags):
        raise InputError(_NO_CLICKS)
    shown, engaged = joined.logs["shown"], joined.logs["engaged"]
    window = max(WINDOW_LAGS * float(np.median(joined.lags)), DAY)
    lags, days = joined.lags[joined.lags <= window], np.arange(shown.days[0], shown.days[-1] + 1)
    starts = np.array([calendar_of(joined.engine).start_of(day) for day in days.tolist()])
    left = max(engaged.last, shown.last) - (starts + np.minimum(starts + DAY, shown.last)) / 2
    logged = engaged.covers(days) * np.searchsorted(lags, left, "right") / len(lags)
    ads = np.ones(len(joined.ads))
    return Effects(logged, window, ads, 0 * ads, np.ones(MOST_SHOWINGS))


def _fit_ads(joined: Joined, effects: Effects) -> tuple[Effects, AdSums, np.ndarray]:
    """Return the ads' rates and the decay, the plain sums, and the clicks due to a typical ad.

    A pacer shows later ads to users who clicked on earlier ones, and those regress to the mean.
    Fixed effects would take that for worse ads. So the users' factors first have a gamma prior,
    which such a pacer does not bias, and fixed effects then correct that fit within each week.
    """

    def count(effects: Effects, shape: float) -> AdSums:
        found = joined.run(_count_ads, 32 * len(effects.ads), effects, shape)
        return AdSums._make(map(sum, zip(*found, strict=True)))

    def settled(effects: Effects, shape: float) -> tuple[Effects, np.ndarray]:
        for number in range(MOST_ROUNDS):
            sums = count(effects, shape)
            due, (slope, curvature) = sums.due * ctr / effects.ads, sums.decay
            ratios = pooled(sums.clicks, due, ctr).mean
            ads = ctr * ratios * sums.clicks.sum() / np.sum(ratios * due)
            step = (slope - effects.decay / DECAY**2) / (curvature + 1 / DECAY**2)
            change = np.sum(sums.due * np.abs(ads / effects.ads - 1)) / sums.due.sum() + abs(step)
            effects = replace(effects, ads=ads, decay=effects.decay + step)
            effects = replace(effects, age_variance=curvature / sums.due.sum())
            if change < SETTLED and number:
                break
            shape = shape and 1 / max(np.divide(*sums.users), 1 / ALIKE)
        return effects, sums.showings * sums.clicks.sum() / sums.showings.sum()

    if not (raw := count(effects, ALIKE)).clicks.any():
        raise InputError(_NO_CLICKS)
    ctr = raw.clicks.sum() / raw.showings.sum()
    alike = replace(effects, ads=ctr * effects.ads, middles=raw.days / raw.showings.clip(1e-30))
    effects, by_prior = settled(alike, ALIKE)
    effects, by_fixed = settled(effects, 0.0)
    weight = by_prior / (by_prior + FEW_CLICKS)
    return effects, raw, weight * by_fixed + (1 - weight) * by_prior


def pooled(clicks: np.ndarray, due: np.ndarray, ctr: float) -> Appeal:
    """Fit a log-normal prior to counts. Clicks vary less than a Poisson count, by 1 - `ctr`."""
    clicks, due = (np.asarray(count, np.float64) / max(1 - ctr, 0.05) for count in (clicks, due))
    none = np.zeros(len(due))
    return fit_appeal(ItemEvidence(clicks, none, due, none, none), 0.0, 0.1, 0 * DEVIATIONS)


def _count_ads(bucket: Bucket, effects: Effects, shape: float) -> AdSums:
    """The users' factors have a gamma prior of this shape. At 0, each week has separate ones."""
    rows = unpack(Impressions, bucket.impressions if shape else bucket.of_responders)
    rows = Impressions(*(column[rows.repeat == 0] for column in rows))
    (clicks, due), ages = effects.clicks(rows), rows.day - effects.middles[rows.ad]
    group = rows.user if shape else rows.day // 7 * np.int64(len(bucket.users)) + rows.user
    won, owed = np.bincount(group, clicks), np.bincount(group, due)
    factors = ((won + shape) / (owed + shape).clip(1e-30))[group]
    # Under a prior, a showing counts by the user's other ones, so that its click does not raise it.
    others = (won[group] - clicks + shape) / (owed[group] - due + shape) if shape else factors
    due, showings = due * factors, effects.logged[rows.day] * others
    columns = (clicks, due, showings, showings * rows.day)
    decay = np.array([np.sum((due - clicks) * ages), np.sum(due * ages**2)])
    users = np.array([np.sum((won - owed) ** 2 - won), np.sum(owed**2)])
    by_ad = (np.bincount(rows.ad, column, len(effects.ads)) for column in columns)
    return AdSums._make((*by_ad, decay, users))


def _count_repeats(bucket: Bucket, effects: Effects, cut: int) -> np.ndarray:
    """Return [3, before the cut and from it, repeats]: the weighted, due and plain clicks.

    As in the estimator of Mantel and Haenszel, what is due follows from the same user's first
    showings of other ads. So it is not biased by those who click and see no repeat.
    """
    rows = unpack(Impressions, bucket.of_responders)
    (clicks, due), is_first = effects.clicks(rows), rows.repeat == 0
    first = np.flatnonzero(is_first)[np.cumsum(is_first) - 1]
    other_clicks, other_due = (
        np.bincount(rows.user, count * is_first)[rows.user] - count[first]
        for count in (clicks, due)
    )
    weight, cell = 1 / (1 + other_due), (rows.day >= cut) * MOST_SHOWINGS + rows.repeat
    columns = clicks * other_due * weight, due * other_clicks * weight, clicks * (other_due > 1e-12)
    return np.reshape([np.bincount(cell, c, 2 * MOST_SHOWINGS) for c in columns], (3, 2, -1))


def _fit_fatigue(sums: np.ndarray) -> tuple[np.ndarray, dict[str, Summary]]:
    """Return each showing's factor, and the one ratio that gives all repeats their clicks."""
    repeats, ratios = np.arange(MOST_SHOWINGS), np.linspace(0, 1, 201)

    def ratio(clicks: np.ndarray, due: np.ndarray, count: np.ndarray) -> Estimate | None:
        if not due[1:].any():
            return None
        totals = np.sum(due[1:] * ratios[:, None] ** repeats[1:], axis=1)
        # One click of prior keeps a few repeats that won none from making all of them worthless.
        value = np.interp(clicks[1:].sum() + 1, totals + ratios / Priors.fatigue, ratios)
        return Estimate(value, value * np.sqrt(2 / (count[1:].sum() + 1)))

    clicks, due, _ = whole = sums.sum(axis=1)
    learnt = ratio(*whole)
    usual = (learnt.value if learnt else Priors.fatigue) ** repeats
    factors = np.where(repeats, (clicks + 1) / (due + 1 / usual.clip(1e-9)), 1)
    halves = ratio(*sums[:, 0]), ratio(*sums[:, 1])
    return factors, {"fatigue": judged(learnt, *halves)} if learnt else {}
