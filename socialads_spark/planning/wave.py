"""The wave that a run plans, and the allocation that comes of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from socialads_spark.campaign.campaign import Campaign
from socialads_spark.campaign.day import Day
from socialads_spark.engines.base import Engine
from socialads_spark.measuring.simulator import Simulator
from socialads_spark.network.graphs import AdGraph, Graphs
from socialads_spark.planning.aim import Aims
from socialads_spark.planning.delivery.learning import Delivery
from socialads_spark.policy import Policy
from socialads_spark.progress import Progress
from socialads_spark.selection.plan import Plan
from socialads_spark.status import Cause

if TYPE_CHECKING:  # their methods take a wave
    from socialads_spark.planning.losses.loss import Loss
    from socialads_spark.planning.pace import Pace


class Outlook(NamedTuple):
    """What the waves after this one hold for each ad of a market."""

    lacks: np.ndarray  # [ads]; the engagements that each would end short without this wave
    urgencies: np.ndarray  # [ads]; the weight of each of those, by which ads take turns
    bids: np.ndarray  # [ads]; under `earn`, the money that an engagement of this wave is worth
    claims: np.ndarray  # [ads]; the first engagements, which are worth their whole weight
    shares: np.ndarray  # [ads]; the engagements that this wave was counted on for
    later: np.ndarray  # [ads, LANES]; the engagements that they could bring, equally likely
    sacrifices: np.ndarray  # [ads]; what each would win more if a shortage were shared
    causes: list[Cause]  # of a shortfall, if there is one


@dataclass(frozen=True)
class Wave:
    """A day with its beliefs and aims, and the means to plan it."""

    engine: Engine
    day: Day
    loss: "Loss"
    pace: "Pace"
    graphs: Graphs
    beliefs: Sequence[AdGraph]
    aims: Aims
    simulator: Simulator
    progress: Progress
    delivery: Delivery | None  # of a market, like the next
    outlook: Outlook | None = None
    posts: "Wave | None" = None  # where some ads are sold by impressions: how all really spread
    costs: Mapping[int, np.ndarray] = field(default_factory=dict)  # of each user, to those ads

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
        belief = self.beliefs[ad]
        return np.minimum(self.day.ctr(ad, users) * belief.seed_factor, 1) * belief.unserved(users)


@dataclass(frozen=True)
class Allocation:
    """The seeds of a wave."""

    seeds: Sequence[np.ndarray]  # of each ad, the best first
    expected: np.ndarray  # each ad's engagements to come, as last believed
    plan: Plan | None = None  # it knows what stood in an ad's way, and can bound the best possible
    gains: Mapping[int, np.ndarray] = field(default_factory=dict)  # of the seeds, as rated
