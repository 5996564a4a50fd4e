"""An ad's terms in a market: its dates, daily budget, pacing and priority."""

import math
from dataclasses import dataclass

import numpy as np

from socialads_spark.campaign.clock import Clock
from socialads_spark.sources.times.parsing import DAY

OPEN_DAYS = 30  # for which an ad with neither an end nor a budget is forecast
LONGEST = 100 * 365 * DAY  # for which any ad is


@dataclass(frozen=True)
class Terms:
    start: float = -math.inf  # seconds since 1970
    end: float = math.inf  # the moment at which it stops
    daily_budget: float = math.inf
    is_asap: bool = False
    priority: float = 1.0

    def has_ended(self, clock: Clock | None) -> bool:
        return clock is not None and self.end <= clock.now

    def due(self, time: float, budget: float) -> float:
        """Return what an even pace would have spent by a time, or NaN if the ad has no start."""
        if self.start == -math.inf:
            return math.nan
        elapsed = max(min(time, self.end) - self.start, 0)
        by_day = self.daily_budget * elapsed / DAY if elapsed else 0.0
        is_spread = max(budget, self.end) < math.inf
        return min(by_day, budget * (elapsed / (self.end - self.start) if is_spread else 1))

    def allowances(
        self, clock: Clock, waves: range, bounds: np.ndarray, spent_today: float | None
    ) -> np.ndarray:
        """Return the money that the daily budget allows between `bounds`, which count waves.

        Each day's budget comes free evenly over the day, and a wave may use what earlier ones of
        that day have left. Without `spent_today`, those are taken to have left nothing.
        """
        bounds = bounds.clip(waves.start, max(waves.stop, waves.start))
        if self.daily_budget in (0, math.inf) or not waves:
            return np.where(np.diff(bounds) > 0, self.daily_budget, 0.0)
        times = np.array(
            [clock.begin_of(n) for n in (*bounds.tolist(), waves.start, waves.start + 1)]
        )
        *_, begins, ends = days = np.array([clock.days(time) for time in times.tolist()])
        # A wave that runs on into tomorrow is served evenly, so it cannot catch up on today alone.
        may_catch_up = spent_today is not None and ends <= math.floor(begins) + 1
        used = math.floor(begins) if may_catch_up else begins
        used = max(used, min((spent_today or 0) / self.daily_budget, 1))
        days = np.where(times < self.end, days, np.ceil(clock.days(self.end)))[:-2]
        days = np.maximum.accumulate(days)  # as the clocks may go back
        return self.daily_budget * np.diff((days - used).clip(0) * (bounds > waves.start))

    def waves(self, clock: Clock, left: float) -> range:
        """Return the waves that begin within its dates, where this one is 0.

        With no end, they last until the daily budget has used up the money that is `left`.
        """
        first, each = clock.waves_before(self.start), self.daily_budget * clock.wave / DAY
        if self.end < math.inf:
            return range(first, clock.waves_before(self.end))
        span = left / each * clock.wave if each and left < math.inf else OPEN_DAYS * DAY
        return range(first, first + max(math.ceil(min(span, LONGEST) / clock.wave - 1e-9), 1))
