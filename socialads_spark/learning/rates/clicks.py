"""The click rates of users and of ads, and the fatigue of repeats.

    P(click) = rate[ad] x exp(-decay x the ad's age) x fatigue[earlier showings] x factor[user]

A pacer shows some ads to keen users, and may know more of them than the logs do. So ads and repeats
are compared within each user's own impressions, as fixed effects are. The users' factors and the
ads' rates then each get a log-normal prior.
"""

from collections.abc import Callable, Sequence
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

WINDOW_LAGS = 10  # an engagement is a click for so many median lags after a showing, or for a day
MOST_ROUNDS, SETTLED = 12, 0.003  # the mean change of the ads' rates at which the rounds end
ALIKE = 1e9  # the shape of a gamma prior under which all users are alike
DECAY = 0.1  # the prior deviation of the decay: most ads take a week or more to halve
PRIOR_CLICKS = 20  # an ad's or a group's own figure counts half when it is due so many


class Clicks(NamedTuple):
    factors: UserRates
    new_user: Estimate
    ad_rates: np.ndarray  # [ads]: clicks for each first showing
    window: float
    parts: dict[str, Summary]


@dataclass(frozen=True)
class _Effects:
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


class _AdSums(NamedTuple):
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


def _run(engine: Engine, joined: Joined, count: Callable[..., Any], size: int, *terms: Any) -> list:
    return list(engine.run([_Count(count, bucket, terms, size) for bucket in joined.buckets]))


def learn_clicks(
    engine: Engine, joined: Joined, shown: Log, engaged: Log, visit_rates: np.ndarray | None
) -> Clicks:
    run = partial(_run, engine, joined)
    effects, raw, exposure = _fit_ads(run, _first_effects(engine, joined, shown, engaged))
    ctr = raw.clicks.sum() / raw.showings.sum()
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

    ends = np.where(raw.showings > 0, effects.middles, np.nan)

    def of_ads(ads: np.ndarray) -> Appeal:
        return _pooled(raw.clicks[ads], exposure[ads], ctr)

    def median(ads: np.ndarray) -> Estimate:
        fit = of_ads(ads)
        return Estimate(rate := min(ctr * np.exp(fit.level), 1), rate * fit.level_stderr)

    def spread(ads: np.ndarray) -> Estimate:
        deviation, low, high = deviation_with_range(of_ads(ads).likelihood)
        return Estimate(deviation, (high - low) / 3.29)  # the width of a normal 90% range

    parts = {
        "ctr_factor": lift | {"half_life_days": half_life},
        "ctr": judged_by_ads(median, ends),
        "ctr_spread": judged_by_ads(spread, ends, least=1),
    }
    rates = (raw.clicks + 1) / (raw.showings + 1 / ctr)
    return Clicks(factors, new_user, rates, effects.window, parts | fatigue)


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
    ads = np.ones(len(joined.ads))
    return _Effects(logged, window, ads, 0 * ads, np.ones(MOST_TURNS))


def _fit_ads(run: Callable[..., list], effects: _Effects) -> tuple[_Effects, _AdSums, np.ndarray]:
    """Return the ads' rates and the decay, the plain sums, and the clicks due to a typical ad.

    A pacer also shows later ads to those who clicked on earlier ones, whose luck then ends. Fixed
    effects would take that for worse ads. So the users' factors first have a gamma prior, which
    such a pacer does not mislead, and fixed effects then correct that fit within each week.
    """

    def count(effects: _Effects, shape: float) -> _AdSums:
        found = run(_count_ads, 32 * len(effects.ads), effects, shape)
        return _AdSums(*map(sum, zip(*found, strict=True)))

    def settled(effects: _Effects, shape: float) -> tuple[_Effects, np.ndarray]:
        for number in range(MOST_ROUNDS):
            sums = count(effects, shape)
            due, (slope, curvature) = sums.due * ctr / effects.ads, sums.decay
            ratios = _pooled(sums.clicks, due, ctr).mean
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
    # The fixed effects of a small ad's users are little but its own clicks.
    say = by_prior / (by_prior + PRIOR_CLICKS)
    return effects, raw, say * by_fixed + (1 - say) * by_prior


def _pooled(clicks: np.ndarray, due: np.ndarray, ctr: float) -> Appeal:
    """Fit a log-normal prior to counts. Clicks vary less than a Poisson count, by 1 - `ctr`."""
    clicks, due = (np.asarray(count, np.float64) / max(1 - ctr, 0.05) for count in (clicks, due))
    none = np.zeros(len(due))
    return fit_appeal(ItemEvidence(clicks, none, due, none, none), 0.0, 0.1, 0 * DEVIATIONS)


def _count_ads(bucket: Bucket, effects: _Effects, shape: float) -> _AdSums:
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
    return _AdSums(
        *(np.bincount(rows.ad, column, len(effects.ads)) for column in columns),
        decay=np.array([np.sum((due - clicks) * ages), np.sum(due * ages**2)]),
        users=np.array([np.sum((won - owed) ** 2 - won), np.sum(owed**2)]),
    )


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
