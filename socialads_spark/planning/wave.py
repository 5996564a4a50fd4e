"""The wave that a run plans, and the allocation that comes of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from socialads_spark.campaign.campaign import Campaign
from socialads_spark.campaign.day import Day
from socialads_spark.engines.base import Engine
from socialads_spark.measuring.simulator import Simulator
from socialads_spark.network.graphs import AdGraph, Graphs
from socialads_spark.planning.aim import Aims
from socialads_spark.policy import Policy
from socialads_spark.progress import Progress
from socialads_spark.selection.plan import Plan


@dataclass(frozen=True)
class Wave:
    """A day with its beliefs and aims, and the means to plan it."""

    engine: Engine
    day: Day
    graphs: Graphs
    beliefs: Sequence[AdGraph]
    aims: Aims
    simulator: Simulator
    progress: Progress

    @property
    def campaign(self) -> Campaign:
        return self.day.campaign

    @property
    def policy(self) -> Policy:
        return self.day.policy

    @property
    def ads(self) -> range:
        return range(len(self.beliefs))

    def ctr(self, ad: int, users: np.ndarray) -> np.ndarray:
        """Return the chance that each user would engage as a seed, as it is now believed."""
        return np.minimum(self.day.ctr(ad, users) * self.beliefs[ad].click_factor, 1)

    def usual_ctr(self, ad: int) -> float:
        """Return a click rate above zero, by which to guess how many seeds an ad needs."""
        return max(self.campaign.clicks[ad].default, 1e-3)


@dataclass(frozen=True)
class Allocation:
    """The seeds of a wave."""

    seeds: Sequence[np.ndarray]  # of each ad, the best first
    expected: np.ndarray  # each ad's engagements to come, as last believed
    plan: Plan | None = None  # it knows what stood in an ad's way, and can bound the best possible
    gains: Mapping[int, np.ndarray] = field(default_factory=dict)  # of the seeds, as rated
