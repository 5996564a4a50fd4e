"""From simulated cascades to an estimate of the spread, with its error."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from socialads_spark.diffusion.cascades import Cascades
from socialads_spark.diffusion.graph import NORMAL


@dataclass(frozen=True)
class Tally:
    """All that an estimate needs of some trials, in a size that does not follow their number."""

    sizes: np.ndarray  # the distinct cascade sizes, ascending; -1 stands for the cut trials
    counts: np.ndarray
    covariate_sums: np.ndarray  # of each covariate times each covariate, the size, and 1
    gains: np.ndarray  # [2, seeds]; the cascades' gains and breakouts

    @staticmethod
    def of(cascades: Cascades) -> "Tally":
        sizes, covariates = cascades.sizes, cascades.covariates
        sums = np.zeros((len(covariates), len(covariates) + 2))
        for row in np.flatnonzero(covariates.any(axis=1)):
            # Not a matrix product, whose rounding varies from one machine to the next.
            sums[row] = [(covariates[row] * other).sum() for other in (*covariates, sizes, 1)]
        distinct, counts = np.unique(sizes, return_counts=True)
        return Tally(distinct, counts, sums, np.stack([cascades.gains, cascades.breakouts]))

    def __add__(self, other: "Tally") -> "Tally":
        sizes, place = np.unique(np.concatenate([self.sizes, other.sizes]), return_inverse=True)
        counts = np.bincount(place, np.concatenate([self.counts, other.counts])).astype(np.int64)
        return Tally(
            sizes, counts, self.covariate_sums + other.covariate_sums, self.gains + other.gains
        )

    @property
    def trials(self) -> int:
        return int(self.counts.sum())


@dataclass(frozen=True)
class Spread:
    """Expected engagements, and how single campaigns fall around them."""

    mean: float
    stderr: float
    trials: int
    sizes: np.ndarray
    weights: np.ndarray  # the number of trials that each size stands for
    gains: np.ndarray  # [seeds]; they add up to `mean`

    def percentile(self, share: float) -> float:
        return float(self.sizes[self._passed.searchsorted(share * self.trials)])

    @cached_property
    def _passed(self) -> np.ndarray:
        return np.cumsum(self.weights)

    def chance_above(self, size: float) -> float:
        return min(1.0, float(self.weights[self.sizes > size].sum() / self.trials))

    def miss(self, size: float, overshoot_cost: float = 1.0) -> float:
        """Return a single campaign's mean distance from `size`, with a weight on what is beyond.

        The mean is known better than these trials tell it, and corrects them by a regression.
        """
        (mean, variance), distances = self._moments, np.abs(self.sizes - size)
        slope = _mean((self.sizes - mean) * distances, self.weights) / (variance or 1)
        miss = _mean(distances, self.weights) + slope * (self.mean - mean)
        miss = float(min(max(miss, abs(self.mean - size)), self.mean + abs(size)))
        return miss + (overshoot_cost - 1) * (miss + self.mean - size) / 2

    def beyond(self, size: float, most: float) -> float:
        """Return the mean by which a single campaign passes `size`, each counted up to `most`."""
        return float(np.average((self.sizes - size).clip(0, most), weights=self.weights))

    def with_mean(self, mean: float, stderr: float) -> "Spread":
        """Return the same trials with a mean that is known from elsewhere."""
        gains = self.gains * (max(mean, 0) / max(self.gains.sum(), 1e-12))
        return replace(self, mean=mean, stderr=stderr, gains=gains)

    def plus(self, mean: float, deviation: float) -> "Spread":
        """Return the sum of this and an independent count, which is about normal."""
        if not mean:
            return self
        added = (mean + deviation * NORMAL.reshape(-1, 2).mean(axis=1)).clip(0)
        sizes = np.add.outer(self.sizes, added * (mean / added.mean())).ravel()
        order, weights = (
            np.argsort(sizes, kind="stable"),
            self.weights.repeat(len(added)) / len(added),
        )
        return replace(self, mean=self.mean + mean, sizes=sizes[order], weights=weights[order])

    def damped(self, size: float, share: float) -> "Spread":
        """Return the same trials with only a share of what each has beyond a size."""
        lost = (1 - share) * (self.sizes - size).clip(0)
        return replace(self, mean=self.mean - _mean(lost, self.weights), sizes=self.sizes - lost)

    @property
    def variance(self) -> float:
        """The variance of a single campaign's engagements."""
        return self._moments[1]

    @cached_property
    def _moments(self) -> tuple[float, float]:
        return _moments(self.sizes, self.weights)


NO_SPREAD = Spread(0.0, 0.0, 1, np.zeros(1), np.ones(1), np.zeros(0))


def _mean(values: np.ndarray, weights: np.ndarray) -> float:
    """Return `np.average`, without its checks: they take most of the time for a few values."""
    return float((values * weights).sum(dtype=float) / weights.sum(dtype=float))


def _moments(sizes: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    mean = _mean(sizes, weights)
    return mean, float(np.average((sizes - mean) ** 2, weights=weights))


def _regressed(moments: np.ndarray, mean: float, variance: float) -> tuple[float, float]:
    """Regress the size on each covariate in turn, passing over any that the others explain."""
    means = np.append(moments[:, -1], mean)
    covariance = np.vstack([moments[:, :-1], np.append(moments[:, -2], 0)]) - np.outer(means, means)
    covariance[-1, -1] = variance
    for k in range(len(moments)):
        if covariance[k, k] > 1e-9 * moments[k, k] > 0:
            slopes = covariance[k] / covariance[k, k]
            means -= slopes * means[k]
            covariance -= np.outer(slopes, covariance[k])
    return float(means[-1]), max(float(covariance[-1, -1]), 0.0)


def estimate_spread(tally: Tally, cap: int) -> Spread:
    """Estimate a spread from trials that have covariates, or were thinned past the size `cap`."""
    trials, finished = tally.trials, tally.sizes >= 0
    sizes, weights = tally.sizes[finished], tally.counts[finished].astype(np.float64)
    cut, large = trials - weights.sum(), sizes > cap
    kept = weights[large].sum()
    extra = 0.0
    if cut and kept < 2:  # nothing to stand in for the cut trials: the caller must run more
        sizes, weights = np.append(sizes, max(cap, sizes.max(initial=0))), np.append(weights, cut)
        extra = math.inf
    elif cut:
        # Two-phase sampling: the large trials' mean is known from the kept ones alone.
        within = _moments(sizes[large], weights[large])[1] * kept / (kept - 1)
        extra = within * (kept + cut) / trials * cut / kept
        weights[large] *= (kept + cut) / kept
    mean, variance = _moments(sizes, weights)

    mean, variance = _regressed(tally.covariate_sums / trials, mean, variance)
    fitted = np.count_nonzero(tally.covariate_sums.any(axis=1))
    stderr = math.sqrt((variance + extra) / (trials - 1 - 2 * fitted))
    mean = max(float(mean), 0.0)
    gains, breakouts = tally.gains
    gains = gains + breakouts * (max(mean * trials - gains.sum(), 0) / max(breakouts.sum(), 1))
    gains *= mean / max(gains.sum(), 1)
    return Spread(mean, stderr, trials, sizes, weights, gains)
