"""Aim: what this wave is to win for each ad, and how a miss is weighed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from socialads_spark.campaign.reading import Campaign
from socialads_spark.diffusion.estimate import Spread
from socialads_spark.selection.attention import Limits

# What is left of a budget falls as this power of the waves left. 1 would spend evenly; more leaves
# the last wave a gap so small that safe seeds can close it.
FRONT_LOADING = 3
# A market's even pace gives an ad's last wave this part of a share, for the same reason.
LAST_WAVE = 0.25
COARSEST = 0.05  # of a target; the precision is a share of the budget, which may be far larger
# Later waves make up for deviations within the room that an early one leaves, so its risks are
# judged at that scale, and weigh less than a shortfall does.
SCALE_OF_ROOM, EARLY_CAUTION = 1.5, 0.4


@dataclass(frozen=True)
class Aims:
    """Each array has a number for each ad, in engagements unless it says otherwise."""

    weighs_risk: bool  # whether the loss is a single campaign's miss, or else that of their mean
    is_last: bool  # whether this wave ends a closed campaign, which then earns all that it can
    limits: Limits  # this wave's
    cpe: np.ndarray  # money
    budgets: np.ndarray
    waves_left: np.ndarray  # a count, with this one; 0 for an ad that is outside its dates
    pending: Sequence[Spread]  # what cascades under way will yet bring
    coming: np.ndarray  # the centre of that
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
    def live(self) -> list[int]:
        """The ads that this wave has anything to win for."""
        return np.flatnonzero(self.targets > 0).tolist()

    def least_scale(self, ad: int) -> float:
        """Return the scale under which an ad's deviations are harmless."""
        return max(SCALE_OF_ROOM * float(self.gaps[ad] - min(self.targets[ad], self.dues[ad])), 1.0)


def centre(spread: Spread, weighs_risk: bool) -> float:
    """Return the figure that the loss wants on the target: the mean, or a steadied median."""
    middle = [spread.percentile(share) for share in (0.4, 0.5, 0.6)]
    return float(np.mean(middle)) if weighs_risk else spread.mean


def aim(
    campaign: Campaign, pending: Sequence[Spread], weighs_risk: bool, waves: int, precision: float
) -> Aims:
    money, cpe = np.array([(ad.budget, ad.cpe) for ad in campaign.ads]).T
    budgets, limits = money / cpe, campaign.limits
    coming = np.array([centre(spread, weighs_risk) if spread.mean else 0 for spread in pending])
    gaps = (budgets - campaign.flight.billed - coming).clip(0)
    caps, dues = np.full((2, len(cpe)), np.inf)
    if clock := campaign.clock:
        spans, terms = map(campaign.waves, range(len(cpe))), [ad.terms for ad in campaign.ads]
        starts, stops = np.array([(span.start, span.stop) for span in spans]).T
        waves_left, caps = (
            stops * (starts == 0),
            np.array([t.wave_budget(clock) for t in terms]) / cpe,
        )
        even = 1 / np.maximum(waves_left - 1 + LAST_WAVE, 1)
        shares = np.where([each.is_asap for each in terms], 1, even) * (waves_left > 0)
        seeds, waves = limits.max_seeds - limits.earlier_seeds, max(stops.max(), 1)
    else:
        waves_left, shares = np.full(len(cpe), waves), 1 - (1 - 1 / waves) ** FRONT_LOADING
        seeds = min(limits.max_seeds - limits.earlier_seeds, limits.room.clip(0).sum(dtype=float))
    if waves > 1:
        limits = limits.with_at_most(float(np.ceil(max(seeds, 0) / waves)))
    ads = (cpe, budgets, waves_left, pending, coming, gaps, np.minimum(gaps * shares, caps))
    cautions, is_last = np.where(waves_left == 1, 1, EARLY_CAUTION), waves == 1 and not clock
    return Aims(weighs_risk, is_last, limits, *ads, caps, dues, cautions, precision)
