"""How far a log is behind what has happened."""

from typing import NamedTuple

import numpy as np

_QUANTILES = -np.log1p(-(np.arange(8) + 0.5) / 8)  # of an exponential lag with a mean of 1


class Lateness(NamedTuple):
    """A log has no row from its last `silence` seconds, and older ones take a mean `lag` more."""

    lag: float = 0.0
    silence: float = 0.0

    @property
    def mean(self) -> float:
        return self.silence + self.lag

    def logged(self, ages: np.ndarray) -> np.ndarray:
        """Return the share of the rows of each age that are in the log. NaN counts as long ago."""
        if not self.mean:
            return np.ones(np.shape(ages))
        waited = np.nan_to_num(ages - self.silence, nan=np.inf).clip(0)
        return -np.expm1(-waited / self.lag) if self.lag else (waited > 0) * 1.0

    def lags(self) -> np.ndarray:
        """Return a few equally likely seconds that a row takes."""
        return self.silence + self.lag * (_QUANTILES if self.lag else np.zeros(1))
