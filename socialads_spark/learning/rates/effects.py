"""All that decides a click but the user: the ad, its age, and the fatigue of repeats.

    P(click) = rate[ad] x exp(-decay x the ad's age) x fatigue[earlier showings] x factor[user]

A pacer shows some ads to keen users, and may know more of them than the logs do. So ads and repeats
are compared within each user's own impressions, as fixed effects are.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from socialads_spark.diffusion.priors import Priors
from socialads_spark.engines.base import Engine
from socialads_spark.errors import InputError
from socialads_spark.lake.model import Summary
from socialads_spark.learning.arrays import unpack
from socialads_spark.learning.fit.appeal import (
    DEVIATIONS,
    Appeal,
    ItemEvidence,
    fit_appeal,
)
from socialads_spark.learning.lags import DAY
from socialads_spark.learning.rates.buckets import MOST_TURNS, Bucket, Impressions, Joined
from socialads_spark.learning.rates.figures import (
    Estimate,
    judged,
    tested_days,
)
from socialads_spark.learning.rates.logs import Log, calendar_of

WINDOW_LAGS = 10  # an engagement is a click for so many median lags after a showing, or for a day
MOST_ROUNDS, SETTLED = 12, 0.003  # the mean change of the ads' rates at which the rounds end
ALIKE = 1e9  # the shape of a gamma prior under which all users are alike
DECAY = 0.1  # the prior deviation of the decay: most ads take a week or more to halve
FEW_CLICKS = 3  # with fewer, the fixed effects of an ad's users are little but its own clicks


@dataclass(frozen=True)
class Effects:
    """All that decides a click but the user."""

    logged: np.ndarray  # [days]: the share of that day's clicks that `engaged` would hold
    window: float
    ads: np.ndarray  # each one's rate on its middle day
    middles: np.ndarray  # [ads]: the mean day of its first showings
    turns: np.ndarray  # [MOST_TURNS]
    decay: float = 0.0  # a day

    def clicks(self, rows: Impressions) -> tuple[np.ndarray, np.ndarray]:
        """Return each impression's clicks, and those due from a user whose factor is 1."""
        logged, ages = self.logged[rows.day], rows.day - self.middles[rows.ad]
        freshness = np.exp((-self.decay * ages).clip(-5, 5))
        due = self.ads[rows.ad] * freshness * self.turns[rows.turn] * logged
        return (rows.lag <= self.window) & (logged > 0), due


class AdSums(NamedTuple):
    """Sums over first showings. Each but the clicks counts by its user's factor."""

    clicks: np.ndarray  # [ads]
    due: np.ndarray  # [ads]
    showings: np.ndarray  # [ads]
    days: np.ndarray  # [ads]
    decay: np.ndarray  # the slope of the log likelihood in it, and the curvature
    users: np.ndarray  # the variance of the users' factors, as a numerator and a denominator


@dataclass(frozen=True)
class _Count:
    count: Callable[..., Any]
    bucket: Bucket
    terms: tuple
    result_bytes: int

    def __call__(self) -> Any:
        return self.count(self.bucket, *self.terms)


def in_buckets(
    engine: Engine, joined: Joined, count: Callable[..., Any], size: int, *terms: Any
) -> list:
    """Return `count(bucket, *terms)` of each bucket, which takes about `size` bytes."""
    return list(engine.run([_Count(count, bucket, terms, size) for bucket in joined.buckets]))


def fit_effects(
    engine: Engine, joined: Joined, shown: Log, engaged: Log
) -> tuple[Effects, AdSums, np.ndarray, dict[str, Summary]]:
    """Return the effects, the plain sums, the clicks due to each ad if typical, and the fatigue."""
    run = partial(in_buckets, engine, joined)
    effects, raw, due = _fit_ads(run, _first_effects(engine, joined, shown, engaged))
    cut = len(effects.logged) - tested_days(len(effects.logged))
    turns, fatigue = _fit_fatigue(np.sum(run(_count_repeats, 0, effects, cut), axis=0))
    return replace(effects, turns=turns), raw, due, fatigue


def _no_clicks() -> InputError:
    return InputError(
        "engaged: no row follows a row of `shown` with its `ad_id` and `user_id`, so there is no "
        "click to learn from. Give both logs the same ids, the same days and the same zone."
    )


def _first_effects(engine: Engine, joined: Joined, shown: Log, engaged: Log) -> Effects:
    if not len(joined.lags):
        raise _no_clicks()
    window = max(WINDOW_LAGS * float(np.median(joined.lags)), DAY)
    lags, days = joined.lags[joined.lags <= window], np.arange(shown.days[0], shown.days[-1] + 1)
    starts = np.array([calendar_of(engine).start_of(day) for day in days.tolist()])
    left = max(engaged.last, shown.last) - (starts + np.minimum(starts + DAY, shown.last)) / 2
    logged = engaged.covers(days) * np.searchsorted(lags, left, "right") / len(lags)
    ads = np.ones(len(joined.ads))
    return Effects(logged, window, ads, 0 * ads, np.ones(MOST_TURNS))


def _fit_ads(run: Callable[..., list], effects: Effects) -> tuple[Effects, AdSums, np.ndarray]:
    """Return the ads' rates and the decay, the plain sums, and the clicks due to a typical ad.

    A pacer also shows later ads to those who clicked on earlier ones, whose luck then ends. Fixed
    effects would take that for worse ads. So the users' factors first have a gamma prior, which
    such a pacer does not mislead, and fixed effects then correct that fit within each week.
    """

    def count(effects: Effects, shape: float) -> AdSums:
        found = run(_count_ads, 32 * len(effects.ads), effects, shape)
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
            if change < SETTLED and number:
                break
            shape = shape and 1 / max(np.divide(*sums.users), 1 / ALIKE)
        return effects, sums.showings * sums.clicks.sum() / sums.showings.sum()

    if not (raw := count(effects, ALIKE)).clicks.any():
        raise _no_clicks()
    ctr = raw.clicks.sum() / raw.showings.sum()
    alike = replace(effects, ads=ctr * effects.ads, middles=raw.days / raw.showings.clip(1e-30))
    effects, by_prior = settled(alike, ALIKE)
    effects, by_fixed = settled(effects, 0.0)
    say = by_prior / (by_prior + FEW_CLICKS)
    return effects, raw, say * by_fixed + (1 - say) * by_prior


def pooled(clicks: np.ndarray, due: np.ndarray, ctr: float) -> Appeal:
    """Fit a log-normal prior to counts. Clicks vary less than a Poisson count, by 1 - `ctr`."""
    clicks, due = (np.asarray(count, np.float64) / max(1 - ctr, 0.05) for count in (clicks, due))
    none = np.zeros(len(due))
    return fit_appeal(ItemEvidence(clicks, none, due, none, none), 0.0, 0.1, 0 * DEVIATIONS)


def _count_ads(bucket: Bucket, effects: Effects, shape: float) -> AdSums:
    """The users' factors have a gamma prior of this shape. At 0, each week has its own factors."""
    rows = unpack(Impressions, bucket.impressions if shape else bucket.of_responders)
    rows = Impressions(*(column[rows.turn == 0] for column in rows))
    (clicks, due), ages = effects.clicks(rows), rows.day - effects.middles[rows.ad]
    group = rows.user if shape else rows.day // 7 * np.int64(len(bucket.users)) + rows.user
    won, owed = np.bincount(group, clicks), np.bincount(group, due)
    factors = ((won + shape) / (owed + shape).clip(1e-30))[group]
    # Under a prior, a showing counts by the user's other ones, which its own click does not raise.
    others = (won[group] - clicks + shape) / (owed[group] - due + shape) if shape else factors
    due, showings = due * factors, effects.logged[rows.day] * others
    columns = (clicks, due, showings, showings * rows.day)
    decay = np.array([np.sum((due - clicks) * ages), np.sum(due * ages**2)])
    users = np.array([np.sum((won - owed) ** 2 - won), np.sum(owed**2)])
    by_ad = (np.bincount(rows.ad, column, len(effects.ads)) for column in columns)
    return AdSums._make((*by_ad, decay, users))


def _count_repeats(bucket: Bucket, effects: Effects, cut: int) -> np.ndarray:
    """Return [3, the days before the cut and from it, turns]: clicks weighted, due and plain.

    As in the estimator of Mantel and Haenszel, what is due follows from the same user's first
    showings of other ads. Those who click leave an ad's later turns, and this is not moved by that.
    """
    rows = unpack(Impressions, bucket.of_responders)
    (clicks, due), is_first = effects.clicks(rows), rows.turn == 0
    first = np.flatnonzero(is_first)[np.cumsum(is_first) - 1]
    other_clicks, other_due = (
        np.bincount(rows.user, count * is_first)[rows.user] - count[first]
        for count in (clicks, due)
    )
    weight, cell = 1 / (1 + other_due), (rows.day >= cut) * MOST_TURNS + rows.turn
    columns = clicks * other_due * weight, due * other_clicks * weight, clicks * (other_due > 1e-12)
    return np.reshape([np.bincount(cell, c, 2 * MOST_TURNS) for c in columns], (3, 2, MOST_TURNS))


def _fit_fatigue(sums: np.ndarray) -> tuple[np.ndarray, dict[str, Summary]]:
    """Return each turn's factor, and the one ratio that gives all repeats their clicks."""
    turns, ratios = np.arange(MOST_TURNS), np.linspace(0, 1, 201)

    def ratio(clicks: np.ndarray, due: np.ndarray, count: np.ndarray) -> Estimate | None:
        if not due[1:].any():
            return None
        totals = np.sum(due[1:] * ratios[:, None] ** turns[1:], axis=1)
        # One click of prior keeps a few repeats that won none from making all of them worthless.
        value = np.interp(clicks[1:].sum() + 1, totals + ratios / Priors.fatigue, ratios)
        return Estimate(value, value * np.sqrt(2 / (count[1:].sum() + 1)))

    clicks, due, _ = whole = sums.sum(axis=1)
    learnt = ratio(*whole)
    usual = (learnt.value if learnt else Priors.fatigue) ** turns
    factors = np.where(turns, (clicks + 1) / (due + 1 / usual.clip(1e-9)), 1)
    halves = ratio(*sums[:, 0]), ratio(*sums[:, 1])
    return factors, {"fatigue": judged(learnt, *halves)} if learnt else {}
