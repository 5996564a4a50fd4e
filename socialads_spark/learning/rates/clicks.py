"""Each user's click factor, and the click rate of a typical ad.

    clicks[user] ~ Poisson(factor[user] x the clicks due to the ads that it was shown)

The users' factors, and the ads' rates, each have a log-normal prior that is fitted to them all.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from socialads_spark.lake.model import Summary
from socialads_spark.learning.arrays import unpack
from socialads_spark.learning.fit.appeal import deviation_with_range
from socialads_spark.learning.lags import DAY
from socialads_spark.learning.rates import figures
from socialads_spark.learning.rates.buckets import Bucket, Impressions, Joined
from socialads_spark.learning.rates.effects import Effects, fit_effects, pooled
from socialads_spark.learning.rates.figures import HALF_LIVES, Estimate, UserRates, judged, recency

PRIOR_CLICKS = 20  # a group of users counts as usual until it is due so many


class Clicks(NamedTuple):
    factors: UserRates
    ad_rates: np.ndarray  # [ads]: clicks for each first showing
    window: float
    parts: dict[str, Summary]
    priors: dict[str, float]  # of the decay


def learn_clicks(joined: Joined, visit_rates: np.ndarray | None) -> Clicks:
    effects, raw, exposure, fatigue = fit_effects(joined)
    ctr, users = raw.clicks.sum() / raw.showings.sum(), len(joined.index.ids)
    day = np.arange(len(effects.logged))
    cut = len(day) - figures.tested_days(len(day))

    def count_users(weights: list[np.ndarray], stride: int = 1) -> np.ndarray:
        size = 12 * len(weights) * len(joined.buckets[0].users) // stride
        return np.concatenate(joined.run(_count_users, size, effects, weights, stride), axis=2)

    stride = users // figures.TESTED_USERS + 1
    visits = np.ones(users) if visit_rates is None else visit_rates
    weights = [np.append(recency(day[:cut][::-1], span), 0 * day[cut:]) for span in HALF_LIVES]
    *earlier, later = count_users([*weights, day >= cut], stride)
    half_life, by_pacer, lift = _backtest(earlier, later, visits[::stride], ctr)
    (counts,) = count_users([recency(day[::-1], half_life)])
    (mean, stderr), is_known = _fit_users(counts, visits if by_pacer else None, ctr), counts[1] > 0
    scale = np.sum(mean * counts[2]) / counts[2].sum(dtype=float)
    factors = UserRates.of(mean / scale, stderr / scale, is_known)
    factors.mean[~is_known], factors.stderr[~is_known] = factors.new_user

    ends = np.where(raw.showings > 0, effects.middles, np.nan)

    def median(ads: np.ndarray) -> Estimate:
        fit = pooled(raw.clicks[ads], exposure[ads], ctr)
        return Estimate(rate := min(ctr * np.exp(fit.level), 1), rate * fit.level_stderr)

    def spread(ads: np.ndarray) -> Estimate:
        fit = pooled(raw.clicks[ads], exposure[ads], ctr)
        deviation, low, high = deviation_with_range(fit.likelihood)
        return Estimate(deviation, (high - low) / 3.29)  # the width of a normal 90% range

    parts = {
        "ctr_factor": lift | {"half_life_days": half_life},
        "ctr": figures.judged_by_ads(median, ends),
        "ctr_spread": figures.judged_by_ads(spread, ends, least=1),
    }
    rates = (raw.clicks + 1) / (raw.showings + 1 / ctr)
    return Clicks(
        factors, rates, effects.window, parts | fatigue, _decay_priors(effects, raw.clicks.sum())
    )


def _decay_priors(effects: Effects, clicks: float) -> dict[str, float]:
    """Return the priors that the ads' ages give, where their click rates clearly fell."""
    # Twice the error of a Poisson count, as the clicks of one day share its luck.
    stderr = 2 / np.sqrt(max(effects.age_variance * clicks, 1e-30))
    if effects.decay <= 2 * stderr:
        return {}
    mean_age = np.sqrt(3 * effects.age_variance + 0.25)  # of showings that come evenly
    return {
        "fade_chance": 0.99,
        "half_life_seconds": DAY * np.log(2) / effects.decay,
        "half_life_deviation": np.hypot(stderr / effects.decay, 0.2),
        "launch_factor": np.exp(min(effects.decay * mean_age, 1)),
    }


def _count_users(
    bucket: Bucket, effects: Effects, weights: list[np.ndarray], stride: int
) -> np.ndarray:
    """Return [weights, 3, users]: clicks, due clicks and first showings, with the days weighted."""
    rows, start = unpack(Impressions, bucket.impressions), -bucket.users.start % stride
    if stride > 1:
        is_kept = rows.user % stride == start
        rows = Impressions(*(column[is_kept] for column in rows))
    clicks, due = effects.clicks(rows)
    columns, users = (clicks, due, (rows.repeat == 0) & (due > 0)), len(bucket.users)
    sums = [
        [np.bincount(rows.user, column * by_row, users)[start::stride] for column in columns]
        for by_row in (by_day[rows.day] for by_day in weights)
    ]
    return np.array(sums, np.float32)


def _fit_users(counts: np.ndarray, visit_rates: np.ndarray | None, ctr: float) -> np.ndarray:
    """Shrink each user's clicks towards those of all users, and return the means and deviations.

    With `visit_rates`, it is towards those whom the pacer showed about as many ads for each visit,
    as it may know more of them than the logs do.
    """
    (clicks, due, showings), usual = counts, np.ones(counts.shape[1])
    if visit_rates is not None:
        group = (2 * np.log2(1 + showings / visit_rates.clip(0.01))).astype(np.intp)
        won, owed = (np.bincount(group, count) + PRIOR_CLICKS for count in (clicks, due))
        usual = (won / owed)[group]
    fit = pooled(clicks, due * usual, ctr)
    mean = usual * np.exp(fit.level) * fit.mean
    return np.array([mean, mean / np.sqrt(fit.shape)])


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
        (span, by_pacer): _fit_users(counts, visit_rates if by_pacer else None, ctr)[0, is_tested]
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
