"""The time of a market's wave, and which waves fall within an ad's dates."""

import math
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone
from typing import TYPE_CHECKING

from socialads_spark.sources.times.parsing import DAY

if TYPE_CHECKING:  # executors have no pydantic
    from socialads_spark.settings import Settings


@dataclass(frozen=True)
class Clock:
    """Times are seconds since 1970, and spans are seconds."""

    now: float
    wave: float
    window: float | None  # of attention; None where all that was ever shown counts
    zone: float  # ahead of UTC; an ad's days begin in the zone of `now`

    @staticmethod
    def of(settings: "Settings") -> "Clock | None":
        if (now := settings.now) is None:
            return None
        zone = offset.total_seconds() if (offset := now.utcoffset()) else 0.0
        return Clock(now.timestamp(), settings.wave_length or DAY, settings.attention_window, zone)

    @property
    def moment(self) -> datetime:
        return datetime.fromtimestamp(self.now, timezone(timedelta(seconds=self.zone)))

    @property
    def midnight(self) -> float:
        """The start of the day in which the wave begins."""
        return self.now - (self.now + self.zone) % DAY

    @property
    def horizon(self) -> float:
        """The seconds until that day is over, or else the wave if it lasts longer."""
        return max(self.midnight + DAY - self.now, self.wave)

    def after(self, waves: int) -> "Clock":
        return replace(self, now=self.now + waves * self.wave)

    @property
    def window_start(self) -> float:
        """The time from which a pair that was shown still takes up attention."""
        return -math.inf if self.window is None else self.now + self.wave - self.window

    def waves_before(self, time: float) -> int:
        """Return how many waves begin before a time, with this one."""
        return math.ceil(max(time - self.now, 0) / self.wave)
