"""The time of a market's wave, and which waves fall within an ad's dates."""

import math
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from functools import cached_property
from typing import TYPE_CHECKING

from socialads_spark.sources.times.parsing import DAY
from socialads_spark.sources.times.zones import moment_of, wall_time

if TYPE_CHECKING:  # executors have no pydantic
    from socialads_spark.settings import Settings


@dataclass(frozen=True)
class Clock:
    """Times are seconds since 1970, and spans are seconds.

    Waves of whole days go by the zone's calendar, so one is an hour off when its clocks change.
    """

    now: float
    wave: float
    window: float | None  # of attention; None where all that was ever shown counts
    zone: tzinfo = UTC  # of the days, and of the dates in all tables
    is_local: bool = False  # whether a time with no zone is in that one too, and not in UTC
    attribution: float = math.inf  # for so long after its end, an ad's engagements are billed

    @staticmethod
    def of(settings: "Settings") -> "Clock | None":
        if (now := settings.now) is None:
            return None
        attribution = settings.attribution_window
        return Clock(
            now.timestamp(),
            settings.wave_length or DAY,
            settings.attention_window,
            now.tzinfo or UTC,
            is_local=settings.zone is not None,
            attribution=math.inf if attribution is None else attribution,
        )

    @property
    def moment(self) -> datetime:
        return datetime.fromtimestamp(self.now, self.zone)

    def days(self, time: float) -> float:
        """Return the days on the zone's calendar from this wave's midnight to a time."""
        return wall_time(time, self.zone) / DAY - self._today

    def day_start(self, time: float) -> float:
        return moment_of(wall_time(time, self.zone) // DAY * DAY, self.zone)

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
        return max(moment_of((self._today + 1) * DAY, self.zone), self.end) - self.now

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
        if self.wave % DAY:
            return math.ceil((time - self.now) / self.wave)
        return math.ceil((wall_time(time, self.zone) - wall_time(self.now, self.zone)) / self.wave)

    @cached_property
    def _today(self) -> float:
        return wall_time(self.now, self.zone) // DAY

    def _later(self, time: float, span: float) -> float:
        if self.wave % DAY or span % DAY or not span:
            return time + span
        return moment_of(wall_time(time, self.zone) + span, self.zone)
