"""How budgets are spread over the waves: those of a closed campaign, or those of a market."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from socialads_spark.campaign.day import Day
from socialads_spark.planning.aim import LAST_WAVE, Schedule
from socialads_spark.planning.impressions import sparing
from socialads_spark.planning.outlook import look_ahead
from socialads_spark.planning.wave import Wave
from socialads_spark.selection.attention import Limits

# What is left of a closed campaign's budget falls as this power of the waves left. 1 would spend
# evenly; more leaves the last wave a gap so small that safe seeds can close it.
FRONT_LOADING = 3
# Of what a plain seed brings. A market has other uses for attention, so there a seed is not free.
# It gets cheaper as an ad's end nears, when steady seeds matter most.
MARKET_PRICE = 0.25


class Pace(Protocol):
    @property
    def is_last(self) -> bool:
        """Whether this wave ends a closed campaign, which then earns all that it can."""

    @property
    def may_hold_back(self) -> bool:
        """Whether an early wave that fears overshoot may leave more to the later ones."""

    def schedule(self, day: Day) -> Schedule: ...

    def looking_ahead(self, wave: Wave) -> Wave:
        """Return the wave with its aims moved by what the later waves hold."""

    def seed_price(self, waves_left: int, ctr: float) -> float:
        """Return the engagements that a seed's attention would be worth elsewhere."""


@dataclass(frozen=True)
class Closed:
    """All ads have the same waves left, and nobody else wants their users."""

    waves: int
    may_hold_back = True

    @property
    def is_last(self) -> bool:
        return self.waves == 1

    def schedule(self, day: Day) -> Schedule:
        limits, ads = day.limits, len(day.ads)
        seeds = min(limits.max_seeds - limits.earlier_seeds, limits.room.clip(0).sum(dtype=float))
        return Schedule(
            waves_left=np.full(ads, self.waves),
            shares=1 - (1 - 1 / self.waves) ** FRONT_LOADING,
            caps=np.full(ads, np.inf),
            limits=_even_share(limits, seeds, self.waves),
        )

    def looking_ahead(self, wave: Wave) -> Wave:
        return wave

    def seed_price(self, waves_left: int, ctr: float) -> float:
        return 0.0


@dataclass(frozen=True)
class Market:
    """Each ad has its own dates, and the later waves are sold to others too."""

    is_last = may_hold_back = False

    def schedule(self, day: Day) -> Schedule:
        ads, limits = range(len(day.ads)), day.limits
        starts, stops = np.array([(span.start, span.stop) for span in map(day.waves, ads)]).T
        waves_left = stops * (starts == 0)
        even = 1 / np.maximum(waves_left - 1 + LAST_WAVE, 1)
        # A short wave's share may be less than a seed, so it takes over what the day has left.
        even = np.maximum(even, [day.even_allowance(ad) for ad in ads])
        can_spend = [
            ad.terms.daily_budget > 0 and ad.budget > ad.cpe * billed
            for ad, billed in zip(day.ads, day.flight.billed, strict=True)
        ]
        waves = stops[np.array(can_spend) & (stops > starts)].max(initial=1)
        return Schedule(
            waves_left=waves_left,
            shares=np.where([ad.terms.is_asap for ad in day.ads], 1, even) * (waves_left > 0),
            caps=np.concatenate([day.allowances(ad, np.arange(2)) for ad in ads]),
            limits=_even_share(limits, limits.max_seeds - limits.earlier_seeds, waves),
        )

    def looking_ahead(self, wave: Wave) -> Wave:
        with wave.progress.stage("forecast"):
            return look_ahead(replace(wave, costs=sparing(wave)))

    def seed_price(self, waves_left: int, ctr: float) -> float:
        return MARKET_PRICE * ctr * (1 - 1 / waves_left)


def pace_of(day: Day) -> Pace:
    return Market() if day.clock else Closed(day.policy.waves_left)


def _even_share(limits: Limits, seeds: float, waves: int) -> Limits:
    """Return the limits of a wave that shares so many seeds with those that follow it."""
    return limits.with_at_most(float(np.ceil(max(seeds, 0) / waves))) if waves > 1 else limits
