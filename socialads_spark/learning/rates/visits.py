"""Each user's chance of a visit on a day.

    visit[user, day] ~ Bernoulli(rate[user]),   rate[user] ~ Beta(a, b)

A share of the users joined on the day on which they were first seen, and missed no day before it.
That share, a and b have the highest likelihood among the users who were seen at all.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from socialads_spark.lake.model import Summary
from socialads_spark.learning.logs import Log
from socialads_spark.learning.rates import figures
from socialads_spark.learning.rates.buckets import VISIT_DAYS
from socialads_spark.learning.rates.figures import HALF_LIVES, Estimate, UserRates, judged, recency

_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
# The log odds of the mean, ln(a + b) and the log odds of having joined: a weak normal prior.
_USUAL, _DEVIATION = np.array([-1.0, 1.0, -4.0]), 3.0


class _Prior(NamedTuple):
    a: float
    b: float
    joined: np.ndarray  # [users]: the chance that each joined when it was first seen


def learn_visits(bits: np.ndarray, log: Log) -> tuple[UserRates, Summary]:
    """Return each user's rate, and the back-test. `bits` is `Joined.visits`."""
    watched = _watched(log)
    half_life, foretold, observed, gain = HALF_LIVES[0], None, None, None
    cut, sample = figures.tested_days(len(watched)), bits[:: len(bits) // figures.TESTED_USERS + 1]
    if len(sample := sample[sample >> np.uint64(cut) > 0]) and cut:
        earlier, before = sample >> np.uint64(cut), watched[cut:]
        visits, days = _sum_of(sample, np.ones(cut)), watched[:cut].sum()

        def log_loss(rates: np.ndarray | float) -> float:
            rates = np.clip(rates, 1e-9, 1 - 1e-9)
            return float(-np.sum(visits * np.log(rates) + (days - visits) * np.log1p(-rates)))

        prior = _fit_prior(earlier, before)
        tried = {span: _posterior(earlier, before, prior, span).mean for span in HALF_LIVES}
        half_life = min(tried, key=lambda span: log_loss(tried[span]))
        share = visits.mean() / days
        foretold = Estimate(tried[half_life].mean(), 0.0)
        observed = Estimate(share, np.sqrt(visits.sum() + 1) / (days * len(visits)))
        gain = log_loss(tried[half_life]) / log_loss(share) if 0 < share < 1 else None
    rates = _posterior(bits, watched, _fit_prior(bits, watched), half_life)
    mean = Estimate(rates.new_user.value, rates.new_user.stderr / np.sqrt(np.count_nonzero(bits)))
    facts = {"days": len(watched), "half_life_days": half_life, "log_loss_over_constant": gain}
    return rates, judged(mean, foretold, observed) | facts


def _watched(log: Log) -> np.ndarray:
    """Return how much of each day the log holds, from its last day back."""
    days = np.arange(log.days[-1], max(log.days[0] - 1, log.days[-1] - VISIT_DAYS), -1)
    watched = log.covers(days).astype(np.float64)
    for end in (0, -1):  # a log begins and ends at any hour
        watched[days == log.days[end]] = min(log.counts[end] / np.median(log.counts), 1)
    return watched


def _sum_of(bits: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Add up the weights of each number's set bits."""
    weights = np.append(weights, np.zeros(-len(weights) % 8)).reshape(-1, 8)
    octets = np.ascontiguousarray(bits, "<u8").view(np.uint8).reshape(-1, 8)
    sums = ((_BITS * eight).sum(axis=1)[octets[:, k]] for k, eight in enumerate(weights))
    return sum(sums, np.zeros(len(bits)))


def _counts(bits: np.ndarray, watched: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the visits and the missed days in all the log, and those since the first visit."""
    first = (np.frexp(bits.astype(np.float64))[1] - 1).clip(0, len(watched) - 1)
    visits, days = _sum_of(bits, weights), np.append(0, np.cumsum(watched * weights))
    later = visits - weights[first]
    return np.array([visits, days[-1] - visits, later, days[first] - later]).clip(0)


def _fit_prior(bits: np.ndarray, watched: np.ndarray) -> _Prior:
    """Search a grid that closes in on the best point. Users with the same counts count as one."""
    quarters = np.rint(4 * _counts(bits, watched, np.ones(len(watched))))
    visits, misses, _, later = quarters.astype(int)
    coded = pa.array(visits << 20 | misses << 10 | later).dictionary_encode()
    cell, keys = coded.indices.to_numpy(), coded.dictionary.to_numpy()
    visits, misses, later = ((keys >> shift & 1023) / 4 for shift in (20, 10, 0))
    users, best, steps = np.bincount(cell) * (visits > 0), _USUAL, np.arange(-2.0, 3)

    def log_likelihoods(odds: np.ndarray, size: np.ndarray, joins: np.ndarray) -> tuple:
        a, b = np.exp(size) / (1 + np.exp(-odds)), np.exp(size) / (1 + np.exp(odds))
        never = _log_evidence(a, b, 0, watched.sum())
        stayed = _log_evidence(a, b, visits, misses) - np.log(-np.expm1(never))
        joined = _log_evidence(a, b, (visits - 1).clip(0), later) - np.log(len(watched))
        return a, b, never, stayed - np.logaddexp(0, joins), joined - np.logaddexp(0, -joins)

    for width in 2 * 0.6 ** np.arange(14):
        axes = np.meshgrid(*(middle + width * steps for middle in best), indexing="ij", sparse=True)
        *_, stayed, joined = log_likelihoods(*(axis[..., None] for axis in axes))
        fit = np.sum(users * np.logaddexp(stayed, joined), axis=-1)
        gaps = ((axis - usual) / _DEVIATION for axis, usual in zip(axes, _USUAL, strict=True))
        fit -= sum(gap**2 for gap in gaps) / 2
        best = best + width * steps[list(np.unravel_index(fit.argmax(), fit.shape))]
    a, b, _, stayed, joined = log_likelihoods(*best)
    return _Prior(a, b, (np.exp(joined - np.logaddexp(stayed, joined)) * (visits > 0))[cell])


def _posterior(bits: np.ndarray, watched: np.ndarray, prior: _Prior, half_life: float) -> UserRates:
    a, b, joined = prior
    counts = _counts(bits, watched, recency(np.arange(len(watched)), half_life))
    mean, square = np.zeros((2, len(bits)))
    for chance, visits, misses in ((1 - joined, *counts[:2]), (joined, *counts[2:])):
        part = chance * (a + visits) / (total := a + b + visits + misses)
        mean, square = mean + part, square + part * (a + visits + 1) / (total + 1)
    # Where more users are silent than the prior explains, the excess is taken to have left.
    never, is_silent = np.exp(_log_evidence(a, b, 0, watched.sum())), bits == 0
    remain = min(never / (1 - never) * np.sum(~is_silent) / max(is_silent.sum(), 1), 1)
    mean, square = (np.where(is_silent, remain * moment, moment) for moment in (mean, square))
    return UserRates.of(mean, np.sqrt((square - mean**2).clip(0)), ~is_silent)


def _log_evidence(
    a: np.ndarray | float, b: np.ndarray | float, visits: np.ndarray | float, misses: np.ndarray
) -> np.ndarray:
    """Return ln E[rate^visits (1 - rate)^misses] under Beta(a, b)."""
    rises = ((a, visits), (b, misses), (a + b, visits + misses))
    visited, missed, both = (_log_gamma(x + n) - _log_gamma(x) for x, n in rises)
    return visited + missed - both


def _log_gamma(x: np.ndarray | float) -> np.ndarray:
    """Stirling's series, less a constant. numpy has no such function."""
    y = x + 4
    series = (y - 0.5) * np.log(y) - y + 1 / (12 * y) - 1 / (360 * y**3)
    return series - np.log(x * (x + 1) * (x + 2) * (x + 3))
