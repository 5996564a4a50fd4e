"""Aim: what this wave is to win for each ad, and how a miss is weighed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from socialads_spark.campaign.day import Day
from socialads_spark.diffusion.estimate import Spread
from socialads_spark.selection.attention import Limits

# A market's even pace leaves an ad's last wave this part of a share, which safe seeds can close.
LAST_WAVE = 0.25
COARSEST = 0.05  # of a target; the precision is a share of the budget, which may be far larger
# Later waves make up for deviations within the room that an early one leaves, so its risks are
# judged at that scale, and weigh less than a shortfall does.
EARLY_CAUTION = 0.4


@dataclass(frozen=True)
class Aims:
    """Each array has a number for each ad, in engagements unless it says otherwise."""

    limits: Limits  # this wave's
    cpe: np.ndarray  # money
    priorities: np.ndarray  # weights
    budgets: np.ndarray
    waves_left: np.ndarray  # a count, with this one; 0 for an ad that is outside its dates
    pending: Sequence[Spread]  # what cascades under way will yet bring
    coming: np.ndarray  # the centre of that
    unlogged: np.ndarray  # the impressions that an ad is billed for, but no log holds yet
    gaps: np.ndarray  # still to be won, beyond what is coming
    targets: np.ndarray  # the part of the gap that this wave aims at
    caps: np.ndarray  # the most that any wave may aim at
    dues: np.ndarray  # an ad's fair part of a shortage, where the coming waves tell
    cautions: np.ndarray  # the weight of an ad's risk, where a shortfall weighs 1
    precision: float

    @cached_property
    def tolerances(self) -> np.ndarray:
        """How near to its target is near enough, for each ad."""
        coarsest = max(self.precision, COARSEST) * self.targets
        return np.minimum(self.precision * self.budgets, coarsest)

    @property
    def weights(self) -> np.ndarray:
        """The money that each ad's engagement counts for under `--shortage earn`."""
        return self.priorities * self.cpe

    @property
    def live(self) -> list[int]:
        """The ads that this wave has anything to win for."""
        return np.flatnonzero(self.targets > 0).tolist()

    def least_scale(self, ad: int) -> float:
        """Return the scale under which an ad's deviations are harmless."""
        return max(float(self.gaps[ad] - min(self.targets[ad], self.dues[ad])), 1.0)


class Schedule(NamedTuple):
    """A wave's part in each ad's flight, as its pace has it."""

    waves_left: np.ndarray  # [ads]
    shares: np.ndarray | float  # of each ad's gap
    caps: np.ndarray  # [ads]; in money
    limits: Limits


def aim(
    day: Day,
    schedule: Schedule,
    pending: Sequence[Spread],
    coming: np.ndarray,
    unlogged: np.ndarray,
) -> Aims:
    money, cpe = np.array([(ad.budget, ad.cpe) for ad in day.ads]).T
    gaps, caps = (money / cpe - day.flight.billed - unlogged - coming).clip(0), schedule.caps / cpe
    priorities = np.array([ad.terms.priority for ad in day.ads])
    return Aims(
        limits=schedule.limits,
        cpe=cpe,
        priorities=priorities,
        budgets=money / cpe,
        waves_left=schedule.waves_left,
        pending=pending,
        coming=coming,
        unlogged=unlogged,
        gaps=gaps,
        targets=np.minimum(gaps * schedule.shares, caps),
        caps=caps,
        dues=np.full(len(cpe), np.inf),
        cautions=np.where(schedule.waves_left == 1, 1, EARLY_CAUTION),
        precision=day.policy.precision,
    )
