"""A learnt figure with its back-test, and the verdict on it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from socialads_spark.lake.model import Summary
from socialads_spark.learning.judge.findings import CLEAR
from socialads_spark.learning.lags import TESTED_SHARE

HALF_LIVES = (56, 28, 14, 7)  # days, among which the back-test chooses
TESTED_USERS = 250_000  # at most; more would choose no better
SLACK = 0.25  # of a figure; a smaller error is what a market's later waves correct anyway


class Estimate(NamedTuple):
    value: float
    stderr: float


class UserRates(NamedTuple):
    """Posterior means and deviations, [users]."""

    mean: np.ndarray
    stderr: np.ndarray
    new_user: Estimate  # who is taken to be drawn from the known ones

    @classmethod
    def of(cls, mean: np.ndarray, stderr: np.ndarray, is_known: np.ndarray) -> "UserRates":
        variance = mean[is_known].var() + np.mean(stderr[is_known] ** 2)
        return cls(mean, stderr, Estimate(float(mean[is_known].mean()), math.sqrt(variance)))


def tested_days(days: int) -> int:
    """Return how many of a log's latest days the back-test is scored on."""
    return min(math.ceil(TESTED_SHARE * days), days - 1)


def recency(ages: np.ndarray, half_life: float) -> np.ndarray:
    """Weigh days by their age, so that a weighted count is as noisy as a plain one of its size."""
    weights = 0.5 ** (ages / half_life)
    return weights * weights.sum() / (weights**2).sum()


def judged(
    learnt: Estimate, foretold: Estimate | None, observed: Estimate | None, least: float = 0.0
) -> Summary:
    """Describe a figure. An error is measured against it, or against `least` if that is more."""
    slack, verdict = SLACK * max(learnt.value, least), "thin"
    if foretold and observed:
        noise = math.hypot(foretold.stderr, observed.stderr)
        gap = abs(foretold.value - observed.value)
        if gap > max(SLACK * max(foretold.value, observed.value, least), CLEAR * noise):
            verdict = "off"
        elif learnt.stderr < slack:
            verdict = "holds"
    return {
        "value": float(learnt.value),
        "stderr": float(learnt.stderr),
        "foretold": foretold and float(foretold.value),
        "observed": observed and float(observed.value),
        "verdict": verdict,
    }


def judged_by_ads(
    estimate: Callable[[np.ndarray], Estimate], ends: np.ndarray, least: float = 0.0
) -> Summary:
    """Test a figure of the ads on those that ran last. `ends` is NaN for one that shows nothing."""
    order = np.argsort(ends, kind="stable")[: np.count_nonzero(~np.isnan(ends))]
    cut = len(order) - tested_days(len(order))
    if cut == len(order):
        return judged(estimate(order), None, None)
    return judged(estimate(order), estimate(order[:cut]), estimate(order[cut:]), least)
