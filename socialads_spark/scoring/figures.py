"""An allocation's figures, from a simulation that no decision has seen.

All are of the whole campaign: what earlier waves have earned, and what is to come.
"""

import json
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from socialads_spark.campaign.billing.account import totals
from socialads_spark.campaign.day import Day
from socialads_spark.diffusion.estimate import Spread
from socialads_spark.planning.losses import Loss
from socialads_spark.selection.bound import CONFIDENCE

LEAST_TRIALS = 256  # they tell an ad's expected miss to about 5%
TOTALS = ("budget", "revenue", "regret", "expected_miss", "expected_billing", "spent")


class Bound(NamedTuple):
    value: float
    confidence: float


@dataclass(frozen=True)
class Scored:
    day: Day
    seeds: Sequence[np.ndarray]
    spreads: Sequence[Spread]  # of what each ad is billed for
    gains: Sequence[np.ndarray]  # the engagements that each seed adds
    values: Sequence[np.ndarray]  # the money that it brings once it is served
    ad_rows: list[dict[str, Any]]
    loss: Loss

    def total(self, column: str) -> float:
        return math.fsum(row[column] for row in self.ad_rows)

    @property
    def utility(self) -> float:
        return self.total("budget") - self.total("regret")

    @property
    def attention_cost(self) -> float:
        if (limits := self.day.limits).are_hard:
            return 0.0
        return limits.cost(np.bincount(np.concatenate(self.seeds), minlength=len(limits.attention)))

    @property
    def certain_bound(self) -> Bound:
        """The budgets, each capped at what all users could bring."""
        most = self.day.spent + [ad.cpe * self.day.campaign.users for ad in self.day.ads]
        return Bound(math.fsum(np.minimum([ad.budget for ad in self.day.ads], most)), 1.0)

    def proven_share(self, bound: Bound) -> float:
        """Of the best objective, after taking off the error of the simulation.

        A single campaign misses by no less than the average one, so one bound serves both.
        """
        pairs = zip(self.day.ads, self.spreads, strict=True)
        error = math.hypot(*(ad.cpe * self.loss.error_of_miss(spread) for ad, spread in pairs))
        least = self.total("budget") - self.total(self.loss.column) - self.attention_cost
        least -= statistics.NormalDist().inv_cdf(CONFIDENCE) * error
        return min(1.0, max(0.0, least / bound.value)) if bound.value > 0 else float(least >= 0)


def ad_row(
    day: Day, number: int, billable: Spread, engaging: Spread, room: float = math.inf
) -> dict[str, Any]:
    """Return an ad's figures, where a daily budget has `room` for so much of what is `billable`."""
    ad, so_far = day.ads[number], day.delivery.engagements[number]
    billed, terms = day.delivery.billed[number], day.campaign.ads[number].described()
    value, left = ad.cpe * (billed + billable.mean), ad.budget / ad.cpe - billed
    # What passes a day's budget is given away too, and leaves the whole budget short.
    most = ad.budget - ad.cpe * max(left - room, 0)
    miss = max(ad.cpe * billable.miss(min(left, room)), abs(most - value))  # but for rounding
    charged = ad.cpe * billed - day.delivery.overshoot[number]
    return {
        "ad_id": ad.id,
        "budget": ad.budget,
        "cpe": terms.pop("cpe"),
        "cpm": terms.pop("cpm"),
        "terms": json.dumps({name: term for name, term in terms.items() if term is not None}),
        "engagements": so_far + engaging.mean,
        "engagements_stderr": engaging.stderr,
        "engagements_p05": so_far + engaging.percentile(0.05),
        "engagements_p95": so_far + engaging.percentile(0.95),
        "overshoot_probability": billable.chance_above(left + 1e-12 * ad.budget / ad.cpe),
        "revenue": min(value, most),
        "free_service": max(0.0, value - most),
        "regret": abs(most - value) + (ad.budget - most),
        "expected_miss": miss + (ad.budget - most),
        "expected_billing": max(0.0, min(value, most) - (miss - abs(most - value)) / 2),
        "billed": round(charged, 8),
        "spent": round(charged + totals([day.delivery.postings[number]], "given_away")[0], 8),
    }


def side_of_budget(day: Day, number: int, billable: Spread, loss: Loss) -> int:
    """Return -1 where an ad would end under its budget, 1 over it, and 0 where it counts as met."""
    budget = day.ads[number].budget / day.ads[number].cpe
    left, (low, high) = budget - day.delivery.billed[number], loss.met_between(billable)
    slack = 2 * (day.policy.precision * budget + billable.stderr)
    return int(left < low - slack) - int(left > high + slack)
