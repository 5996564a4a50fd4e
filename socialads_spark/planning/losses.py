"""How a miss is weighed: that of the average campaign, or that of each single one."""

import math
from dataclasses import dataclass

import numpy as np

from socialads_spark.diffusion.estimate import Spread
from socialads_spark.policy import Policy

TYPICAL = (0.35, 0.65)  # a budget that lies between these percentiles is met
RAREST = 0.02  # share of campaigns that the trials can tell


class Average:
    """The paper's loss: |E[value] - budget|."""

    name, column = "average", "regret"  # as `--objective` and the results have it

    def centre(self, spread: Spread) -> float:
        """Return the figure that is wanted on the target."""
        return spread.mean

    def met_between(self, spread: Spread) -> tuple[float, float]:
        """Return the engagements between which a budget counts as met."""
        return spread.mean, spread.mean

    def error_of_miss(self, spread: Spread) -> float:
        return spread.stderr


@dataclass(frozen=True)
class Risk:
    """The loss of a single campaign: E[shortfall + overshoot_cost x overshoot]."""

    overshoot_cost: float
    name, column = "risk", "expected_miss"

    @property
    def share_short(self) -> float:
        """The share of the campaigns that should end short, as in the newsvendor's problem."""
        return min(max(self.overshoot_cost / (1 + self.overshoot_cost), RAREST), 1 - RAREST)

    def centre(self, spread: Spread) -> float:
        """Return the median, steadied by its neighbours."""
        return float(np.mean([spread.percentile(share) for share in (0.4, 0.5, 0.6)]))

    def met_between(self, spread: Spread) -> tuple[float, float]:
        shares = *TYPICAL, *(min(2 * share * self.share_short, 1 - RAREST) for share in TYPICAL)
        figures = spread.mean, *map(spread.percentile, shares)
        return min(figures), max(figures)

    def error_of_miss(self, spread: Spread) -> float:
        return math.sqrt(spread.variance / spread.trials)


Loss = Average | Risk


def loss_of(policy: Policy) -> Loss:
    return Risk(policy.overshoot_cost) if policy.objective == "risk" else Average()
