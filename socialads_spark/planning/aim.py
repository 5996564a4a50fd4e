"""Aim: what this wave is to win for each ad, and how a miss is weighed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from socialads_spark.campaign.day import Day
from socialads_spark.diffusion.estimate import Spread
from socialads_spark.selection.attention import Limits

# What is left of a budget falls as this power of the waves left. 1 would spend evenly; more leaves
# the last wave a gap so small that safe seeds can close it.
FRONT_LOADING = 3
COARSEST = 0.05  # of a target; the precision is a share of the budget, which may be far larger


@dataclass(frozen=True)
class Aims:
    """Each array has a number for each ad, in engagements unless it says otherwise."""

    limits: Limits  # this wave's
    waves_left: int  # with this one
    cpe: np.ndarray  # money
    budgets: np.ndarray
    pending: Sequence[Spread]  # what cascades under way will yet bring
    coming: np.ndarray  # the centre of that
    gaps: np.ndarray  # still to be won, beyond what is coming
    targets: np.ndarray  # the part of the gap that this wave aims at
    precision: float

    @property
    def is_last(self) -> bool:
        return self.waves_left == 1

    @cached_property
    def tolerances(self) -> np.ndarray:
        """How near to its target is near enough, for each ad."""
        coarsest = max(self.precision, COARSEST) * self.targets
        return np.minimum(self.precision * self.budgets, coarsest)

    @property
    def live(self) -> list[int]:
        """The ads that this wave has anything to win for."""
        return np.flatnonzero(self.targets > 0).tolist()


def aim(day: Day, pending: Sequence[Spread], coming: np.ndarray) -> Aims:
    limits, waves = day.limits, day.policy.waves_left
    if waves > 1:  # the seeds are shared evenly with the later waves
        seeds = min(limits.max_seeds - limits.earlier_seeds, limits.room.clip(0).sum(dtype=float))
        limits = limits.with_at_most(float(np.ceil(max(seeds, 0) / waves)))
    money, cpe = np.array([(ad.budget, ad.cpe) for ad in day.ads]).T
    gaps = (money / cpe - day.delivery.billed - coming).clip(0)
    targets = gaps * (1 - (1 - 1 / waves) ** FRONT_LOADING)
    return Aims(
        limits, waves, cpe, money / cpe, pending, coming, gaps, targets, day.policy.precision
    )
