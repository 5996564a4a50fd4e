"""The click rates of users and of ads, and the fatigue of repeats.

    P(click) = rate[ad] x freshness[the ad's age] x fatigue[earlier showings] x factor[user]

A pacer shows some ads to keen users, and others to anyone. So ads, ages and repeats are compared
only within each user's own impressions, as fixed effects are, and whom the pacer chose does not
matter to them. The users' factors and the ads' rates then each get a log-normal prior.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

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
    deviation_with_range,
    fit_appeal,
)
from socialads_spark.learning.lags import DAY
from socialads_spark.learning.rates.buckets import MOST_TURNS, Bucket, Impressions, Joined
from socialads_spark.learning.rates.figures import (
    HALF_LIVES,
    TESTED_USERS,
    Estimate,
    UserRates,
    judged,
    judged_by_ads,
    recency,
    tested_days,
)
from socialads_spark.learning.rates.logs import Log, calendar_of

AGES = 16  # an ad's days are told apart ever less: its age counts as twice its square root
WINDOW_LAGS = 10  # an engagement is a click for so many median lags after a showing, or for a day
MOST_ROUNDS, SETTLED = 24, 0.002  # the mean change of the ads' rates at which the rounds end
PRIOR_CLICKS = 20  # an age, or a group of users, counts as usual until it is due so many


class Clicks(NamedTuple):
    factors: UserRates
    new_user: Estimate
    ad_rates: np.ndarray  # [ads]: clicks for each first showing
    window: float
    parts: dict[str, Summary]


@dataclass(frozen=True)
class _Effects:
    """All that decides a click but the user."""

    ads: np.ndarray
    ages: np.ndarray  # [AGES]
    turns: np.ndarray  # [MOST_TURNS]
    logged: np.ndarray  # [days]: the share of that day's clicks that `engaged` would hold
    first_days: np.ndarray  # [ads]
    window: float

    def age(self, rows: Impressions) -> np.ndarray:
        bins = (2 * np.sqrt(np.arange(len(self.logged)))).astype(np.intp).clip(max=AGES - 1)
        return bins[rows.day - self.first_days[rows.ad]]

    def clicks(self, rows: Impressions) -> tuple[np.ndarray, np.ndarray]:
        """Return each impression's clicks, and those due from a user whose factor is 1."""
        logged = self.logged[rows.day]
        due = self.ads[rows.ad] * self.ages[self.age(rows)] * self.turns[rows.turn] * logged
        return (rows.lag <= self.window) & (logged > 0), due


@dataclass(frozen=True)
class _Count:
    count: Callable[..., np.ndarray]
    bucket: Bucket
    terms: tuple
    result_bytes: int

    def __call__(self) -> np.ndarray:
        return self.count(self.bucket, *self.terms)


def learn_clicks(
    engine: Engine, joined: Joined, shown: Log, engaged: Log, visit_rates: np.ndarray | None
) -> Clicks:
    def run(count: Callable[..., np.ndarray], size: int, *terms: object) -> Sequence[np.ndarray]:
        return list(engine.run([_Count(count, bucket, terms, size) for bucket in joined.buckets]))

    effects, count = _first_effects(engine, joined, shown, engaged), len(joined.ads)
    for number in range(MOST_ROUNDS):
        sums = sum(run(_count_ads, 32 * count, effects, number > 0))
        (clicks, due, showings, days), by_age = sums[:, :count], sums[:2, count:]
        if not number:
            ctr, raw_rates = clicks.sum() / showings.sum(), (clicks + 0.5) / (showings + 1)
            ends = np.where(showings > 0, days / showings.clip(1e-30), np.nan)
            if not ctr:
                raise _no_clicks()
        fit = _pooled(clicks, ctr * due / effects.ads, ctr)
        ads = fit.mean * clicks.sum() / np.sum(fit.mean * due / effects.ads)
        ages = (by_age[0] + PRIOR_CLICKS) / (by_age[1] / effects.ages + PRIOR_CLICKS)
        change = np.sum(due * np.abs(ads / effects.ads - 1)) / due.sum()
        effects = replace(effects, ads=ads, ages=ages if number else effects.ages)
        if number and change < SETTLED:
            break

    day = np.arange(len(effects.logged))
    cut = len(day) - tested_days(len(day))
    turns, fatigue = _fit_fatigue(sum(run(_count_repeats, 0, effects, cut)))
    effects, users = replace(effects, turns=turns), len(joined.index.ids)

    def count_users(weights: list[np.ndarray], stride: int = 1) -> np.ndarray:
        size = 12 * len(weights) * len(joined.buckets[0].users) // stride
        return np.concatenate(run(_count_users, size, effects, weights, stride), axis=2)

    stride, visits = (
        users // TESTED_USERS + 1,
        np.ones(users) if visit_rates is None else visit_rates,
    )
    weights = [np.append(recency(day[:cut][::-1], span), 0 * day[cut:]) for span in HALF_LIVES]
    *earlier, later = count_users([*weights, day >= cut], stride)
    half_life, by_pacer, lift = _backtest(earlier, later, visits[::stride], ctr)
    (counts,) = count_users([recency(day[::-1], half_life)])
    (mean, stderr), is_known = _fit_users(counts, visits if by_pacer else None, ctr), counts[1] > 0
    scale = np.sum(mean * counts[2]) / counts[2].sum(dtype=float)
    factors = UserRates(mean / scale, stderr / scale)
    new_user = factors.typical(is_known)
    factors.mean[~is_known], factors.stderr[~is_known] = new_user

    exposure = showings * clicks.sum() / showings.sum()  # for a mean factor of 1

    def of_ads(ads: np.ndarray) -> Appeal:
        return _pooled(clicks[ads], exposure[ads], ctr)

    def median(ads: np.ndarray) -> Estimate:
        fit = of_ads(ads)
        return Estimate(rate := min(ctr * np.exp(fit.level), 1), rate * fit.level_stderr)

    parts = {
        "ctr_factor": lift | {"half_life_days": half_life},
        "ctr": judged_by_ads(median, ends),
        "ctr_spread": judged_by_ads(lambda ads: spread_of(of_ads(ads).likelihood), ends, least=1),
    }
    return Clicks(factors, new_user, raw_rates, effects.window, parts | fatigue)


def spread_of(likelihood: np.ndarray) -> Estimate:
    deviation, low, high = deviation_with_range(likelihood)
    return Estimate(deviation, (high - low) / 3.29)  # the width of a normal 90% range


def _no_clicks() -> InputError:
    return InputError(
        "engaged: no row follows a row of `shown` with its `ad_id` and `user_id`, so there is no "
        "click to learn from. Give both logs the same ids, the same days and the same zone."
    )


def _first_effects(engine: Engine, joined: Joined, shown: Log, engaged: Log) -> _Effects:
    if not len(joined.lags):
        raise _no_clicks()
    window = max(WINDOW_LAGS * float(np.median(joined.lags)), DAY)
    lags, days = joined.lags[joined.lags <= window], np.arange(shown.days[0], shown.days[-1] + 1)
    starts = np.array([calendar_of(engine).start_of(day) for day in days.tolist()])
    left = max(engaged.last, shown.last) - (starts + np.minimum(starts + DAY, shown.last)) / 2
    logged = engaged.covers(days) * np.searchsorted(lags, left, "right") / len(lags)
    ones = map(np.ones, (len(joined.ads), AGES, MOST_TURNS))
    return _Effects(*ones, logged, joined.first_days, window)


def _pooled(clicks: np.ndarray, due: np.ndarray, ctr: float) -> Appeal:
    """Fit a log-normal prior to counts. Clicks vary less than a Poisson count, by 1 - `ctr`."""
    clicks, due = (np.asarray(count, np.float64) / max(1 - ctr, 0.05) for count in (clicks, due))
    none = np.zeros(len(due))
    return fit_appeal(ItemEvidence(clicks, none, due, none, none), 0.0, 0.1, 0 * DEVIATIONS)


def _count_ads(bucket: Bucket, effects: _Effects, within_users: bool) -> np.ndarray:
    """Sum the first showings' clicks, due clicks, number and days, by ad and then by age.

    `within_users`, each counts by its user's own rate of clicking, which is 0 for most.
    """
    rows = unpack(Impressions, bucket.of_responders if within_users else bucket.impressions)
    rows = Impressions(*(column[rows.turn == 0] for column in rows))
    (clicks, due), showings = effects.clicks(rows), effects.logged[rows.day]
    if within_users:
        rates = np.bincount(rows.user, clicks) / np.bincount(rows.user, due).clip(1e-30)
        due, showings = due * rates[rows.user], showings * rates[rows.user]
    sums, ads = np.zeros((4, len(effects.ads) + AGES)), len(effects.ads)
    columns = (clicks, due, showings, showings * rows.day)
    sums[:, :ads] = [np.bincount(rows.ad, column, ads) for column in columns]
    sums[:2, ads:] = [np.bincount(effects.age(rows), column, AGES) for column in columns[:2]]
    return sums


def _count_repeats(bucket: Bucket, effects: _Effects, cut: int) -> np.ndarray:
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


def _count_users(
    bucket: Bucket, effects: _Effects, weights: list[np.ndarray], stride: int
) -> np.ndarray:
    """Return [weights, 3, users]: clicks, due clicks and first showings, with the days weighted."""
    rows, start = unpack(Impressions, bucket.impressions), -bucket.users.start % stride
    if stride > 1:
        is_kept = rows.user % stride == start
        rows = Impressions(*(column[is_kept] for column in rows))
    clicks, due = effects.clicks(rows)
    columns, users = (clicks, due, (rows.turn == 0) & (due > 0)), len(bucket.users)
    sums = [
        [np.bincount(rows.user, column * by_row, users)[start::stride] for column in columns]
        for by_row in (by_day[rows.day] for by_day in weights)
    ]
    return np.array(sums, np.float32)


def _fit_users(counts: np.ndarray, visit_rates: np.ndarray | None, ctr: float) -> UserRates:
    """Shrink each user's clicks towards those of all users.

    With `visit_rates`, it is towards those whom the pacer showed about as many ads for each visit,
    as it may know more of them than the logs do.
    """
    (clicks, due, showings), usual = counts, np.ones(counts.shape[1])
    if visit_rates is not None:
        group = (2 * np.log2(1 + showings / visit_rates.clip(0.01))).astype(np.intp)
        won, owed = (np.bincount(group, count) + PRIOR_CLICKS for count in (clicks, due))
        usual = (won / owed)[group]
    fit = _pooled(clicks, due * usual, ctr)
    mean = usual * np.exp(fit.level) * fit.mean
    return UserRates(mean, mean / np.sqrt(fit.shape))


def _backtest(
    earlier: Sequence[np.ndarray], later: np.ndarray, visit_rates: np.ndarray, ctr: float
) -> tuple[int, bool, Summary]:
    """Choose the half-life, and whether to heed the pacer, and test the keenest tenth's lift."""
    is_tested = earlier[0][1] > 0
    clicks, due = later[:2, is_tested].astype(np.float64)
    if not clicks.sum():
        return HALF_LIVES[0], False, judged(Estimate(1.0, 0.0), None, None)

    def log_loss(factors: np.ndarray) -> float:
        rates = ctr * factors * clicks.sum() / np.sum(factors * due)
        rates = rates.clip(1e-9, 1 - 1e-9)
        return float(-np.sum(clicks * np.log(rates) + (due / ctr - clicks) * np.log1p(-rates)))

    tried = {
        (span, by_pacer): _fit_users(counts, visit_rates if by_pacer else None, ctr).mean[is_tested]
        for span, counts in zip(HALF_LIVES, earlier, strict=True)
        for by_pacer in (False, True)
    }
    factors = tried[best := min(tried, key=lambda choice: log_loss(tried[choice]))]
    top = np.argsort(-factors, kind="stable")[: len(factors) // 10 + 1]
    usual = max(due[top].sum() / due.sum(), 1e-30)
    foretold = np.sum((factors * due)[top]) / np.sum(factors * due) / usual
    won = clicks[top].sum()
    observed = Estimate(*np.array([won, np.sqrt(won + 1)]) / (clicks.sum() * usual))
    lift = judged(Estimate(foretold, observed.stderr), Estimate(foretold, 0.0), observed)
    gain = log_loss(factors) / log_loss(np.ones(len(factors)))
    return *best, lift | {"log_loss_over_constant": gain}
