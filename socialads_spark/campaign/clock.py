"""The time of a market's wave, and the one place where moments become days.

A day is numbered by its date, from 1970. It lasts from its start until the next day's, so it need
not have 24 hours, nor a midnight.
"""

import math
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from socialads_spark.sources.times.parsing import DAY
from socialads_spark.sources.times.zones import moment_of, wall_time

if TYPE_CHECKING:  # executors have no pydantic
    from socialads_spark.settings import Settings


@lru_cache(maxsize=4096)  # each ad's rows ask for the same few days
def _start_of(day: float, zone: tzinfo) -> float:
    return moment_of(day * DAY, zone)


@dataclass(frozen=True)
class Clock:
    """Times are seconds since 1970, and spans are seconds.

    Waves of whole days go by the zone's calendar, so one is an hour off when its clocks change.
    """

    now: float
    wave: float
    window: float | None  # of attention; None where all that was ever shown counts
    zone: tzinfo = UTC  # of the days, and of every date or time that names none
    attribution: float = math.inf  # for so long after its end, an ad's engagements are billed

    @staticmethod
    def of(settings: "Settings") -> "Clock | None":
        if (now := settings.now) is None:
            return None
        return Clock(
            now.timestamp(),
            settings.wave_length or DAY,
            settings.attention_window,
            now.tzinfo or UTC,
            attribution=settings.attribution_window,
        )

    @property
    def moment(self) -> datetime:
        return datetime.fromtimestamp(self.now, self.zone)

    def start_of(self, day: float) -> float:
        """Return the moment at which a day begins."""
        return _start_of(day, self.zone)

    def day_of(self, time: float) -> float:
        """Return the day in which a moment falls."""
        if not math.isfinite(time):
            return time
        day = time // DAY  # in UTC, from which no zone is a whole day off
        return day - 1 + (time >= self.start_of(day)) + (time >= self.start_of(day + 1))

    def days_of(self, times: np.ndarray) -> np.ndarray:
        """Return `day_of` many moments, as floats. One that is NaN or infinite stays so."""
        days = np.floor(times / DAY)
        distinct = pa.array(np.where(np.isfinite(days), days, 0)).dictionary_encode()
        numbers, utc_days = distinct.indices.to_numpy(), distinct.dictionary.to_pylist()
        for later in (0, 1):
            days += times >= np.array([self.start_of(day + later) for day in utc_days])[numbers]
        return days - 1

    def days(self, time: float) -> float:
        """Return the days, with their fraction, from the start of this wave's day to a time."""
        if not math.isfinite(day := self.day_of(time)):
            return day
        start, stop = self.start_of(day), self.start_of(day + 1)
        return day - self._today + (time - start) / (stop - start)

    def day_start(self, time: float) -> float:
        return self.start_of(self.day_of(time))

    @cached_property
    def midnight(self) -> float:
        """The start of the day in which the wave begins."""
        return self.day_start(self.now)

    @cached_property
    def end(self) -> float:
        """The moment at which the next wave begins."""
        return self.begin_of(1)

    @cached_property
    def horizon(self) -> float:
        """The seconds until that day is over, or else the wave if it lasts longer."""
        return max(self.start_of(self._today + 1), self.end) - self.now

    def begin_of(self, wave: int) -> float:
        return self._later(self.now, wave * self.wave)

    def after(self, waves: int) -> "Clock":
        return replace(self, now=self.begin_of(waves))

    @cached_property
    def window_start(self) -> float:
        """The time from which a pair that was shown still takes up attention."""
        return -math.inf if self.window is None else self._later(self.end, -self.window)

    def waves_before(self, time: float) -> int:
        """Return how many waves begin before a time, with this one."""
        if time <= self.now:
            return 0
        count = math.ceil((time - self.now) / self.wave)  # one off at most, if the clocks change
        return count - (self.begin_of(count - 1) >= time) + (self.begin_of(count) < time)

    @cached_property
    def _today(self) -> float:
        return self.day_of(self.now)

    def _later(self, time: float, span: float) -> float:
        if self.wave % DAY or span % DAY or not span:
            return time + span
        if time == self.start_of(day := self.day_of(time)):
            return self.start_of(day + span / DAY)
        return moment_of(wall_time(time, self.zone) + span, self.zone)
