"""What each user brings an ad once engaged, read between the sweeps at two appeals."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from socialads_spark.jit.compiled import as_read_only, helper, kernel
from socialads_spark.jit.intrinsics import prefetch

# The highest likely appeal stands for this share of them. It is more than one lane's, as the next
# few lanes can go viral too.
HIGH_SHARE = 1 / 16


class Between(NamedTuple):
    """An appeal, and the nearest ones that are swept. All three may be the same."""

    low: float
    appeal: float
    high: float


class Worth(NamedTuple):
    """One ad's part in some sweeps."""

    sweeps: Mapping[float, np.ndarray]  # by their appeals
    usual: Between
    highest: Between
    columns: np.ndarray  # of the sweeps: those of its scales, and last that of the mean
    scales: np.ndarray

    def of(self, users: np.ndarray) -> np.ndarray:
        """Return the certainty equivalents at the ad's scales, and last the mean."""
        usual = self._read(self.usual, users, self.columns, False)
        if self.highest != self.usual:
            high = self._read(self.highest, users, self.columns, True)
            usual += np.float32(HIGH_SHARE) * (high - usual)
        return usual

    def rough(self, users: np.ndarray) -> np.ndarray:
        """Return one figure at the likeliest appeal, which levels off near the ad's gap."""
        largest = self.columns[:3][-1:]  # of its scales, or the mean where it has none
        onward = self._read(self.usual, users, largest, False)[:, 0] - 1
        return 1 + onward / (1 + onward / np.float32(max(self.scales, default=np.inf)))

    def _read(
        self, at: Between, users: np.ndarray, columns: np.ndarray, may_be_viral: bool
    ) -> np.ndarray:
        figures = np.empty((len(users), len(columns)), np.float32)
        low, high = (as_read_only(self.sweeps[appeal]) for appeal in (at.low, at.high))
        users = as_read_only(users.astype(np.int64, copy=False))
        _read_between(low, high, np.array(at), users, columns, may_be_viral, figures)
        return figures


@kernel
def _read_between(
    low: np.ndarray,
    high: np.ndarray,
    appeals: np.ndarray,
    users: np.ndarray,
    columns: np.ndarray,
    may_be_viral: bool,
    figures: np.ndarray,
) -> None:
    """Interpolate what each user brings beyond itself.

    In a branching process that is a m / (1 - a r) at the appeal a, so a over it is linear in a.
    That would understate a cascade that goes viral in between, so the other line is in logarithms.
    """
    least, appeal, most = appeals[0], appeals[1], appeals[2]
    along = _along(least, appeal, most)
    if may_be_viral:
        along = _along(math.log(least), math.log(appeal), math.log(most))
    for i, user in enumerate(users):
        ahead = np.uint64(users[min(i + 8, len(users) - 1)] * low.shape[1])
        prefetch(low, ahead)
        prefetch(high, ahead)
        for k, column in enumerate(columns):
            below, above = low[user, column] - 1.0, high[user, column] - 1.0
            if along == 0 or below <= 0 or above <= 0:
                onward = below + along * (above - below)
            elif may_be_viral:
                onward = below * (above / below) ** along
            else:
                onward = appeal / ((1 - along) * least / below + along * most / above)
            figures[i, k] = 1 + onward


@helper
def _along(low: float, value: float, high: float) -> float:
    return (value - low) / (high - low) if high > low else 0.0
