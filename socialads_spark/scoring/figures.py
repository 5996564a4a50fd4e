"""An allocation's figures and statuses, from a simulation that no decision has seen.

All are of the whole campaign: what earlier waves have earned, and what is to come.
"""

import json
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from socialads_spark.campaign.billing.account import totals
from socialads_spark.diffusion.estimate import Spread
from socialads_spark.diffusion.graph import median
from socialads_spark.measuring.simulator import Request
from socialads_spark.planning.losses import Loss
from socialads_spark.planning.wave import Allocation, Wave
from socialads_spark.scoring.delivery import delivery_columns, noted
from socialads_spark.scoring.forecast import forecast
from socialads_spark.selection.bound import CONFIDENCE
from socialads_spark.selection.obstacles import obstacle
from socialads_spark.status import Status

LEAST_TRIALS = 256  # they tell an ad's expected miss to about 5%
TOTALS = ("budget", "revenue", "regret", "expected_miss", "expected_billing", "spent")


@dataclass(frozen=True)
class Bound:
    value: float
    confidence: float


@dataclass(frozen=True)
class Scored:
    seeds: Sequence[np.ndarray]
    spreads: Sequence[Spread]  # of what each ad is billed for
    prices: np.ndarray  # of that
    gains: Sequence[np.ndarray]  # the engagements that each seed adds
    values: Sequence[np.ndarray]  # the money that it brings once it is served
    ad_rows: list[dict[str, Any]]
    attention_cost: float
    loss: Loss

    def total(self, column: str) -> float:
        return math.fsum(row[column] for row in self.ad_rows)

    @property
    def utility(self) -> float:
        return self.total("budget") - self.total("regret")

    def proven_share(self, bound: Bound) -> float:
        """Of the best objective, after taking off the error of the simulation.

        A single campaign misses by no less than the average one, so one bound serves both.
        """
        errors = [
            price * self.loss.error_of_miss(spread)
            for price, spread in zip(self.prices, self.spreads, strict=True)
        ]
        least = self.total("budget") - self.total(self.loss.column)
        least -= self.attention_cost + statistics.NormalDist().inv_cdf(CONFIDENCE) * math.hypot(
            *errors
        )
        return min(1.0, max(0.0, least / bound.value)) if bound.value > 0 else float(least >= 0)


def score(wave: Wave, allocation: Allocation, loss: Loss) -> Scored:
    day, seeds = wave.day, allocation.seeds
    requests = {
        number: Request(
            seeds[number],
            "report",
            target_stderr(wave, number, len(seeds[number])),
            LEAST_TRIALS,
            allocation.expected[number],
        )
        for number in wave.ads
    }
    spreads = list(wave.simulator.measure(requests).values())
    posts, engaging, rows = wave.posts or wave, list(spreads), []
    over_day = np.zeros(len(seeds))  # the billing that is expected to be lost to a daily budget
    sold = {
        n: Request(seeds[n], "report", trials=LEAST_TRIALS)
        for n in day.running
        if day.ads[n].by_impression
    }
    for number, spread in posts.simulator.measure(sold).items():
        engaging[number] = spread
    for number, (ad, spread, own) in enumerate(zip(day.ads, spreads, engaging, strict=True)):
        billed = day.flight.billed[number] + wave.aims.unlogged[number]
        so_far, terms = day.flight.engagements[number], wave.campaign.ads[number].described()
        value, left = ad.cpe * (billed + spread.mean), ad.budget / ad.cpe - billed
        # What passes a day's budget is given away too, and leaves the whole budget short.
        billable = min(left, _daily_room(wave, number, seeds[number], spread))
        most = ad.budget - ad.cpe * (left - billable)
        gap, miss = most - value, ad.cpe * spread.miss(billable)
        miss = max(miss, abs(gap))  # as it is, but for rounding
        if billable < left:
            over_day[number] = (miss - ad.cpe * spread.miss(left) + ad.budget - most) / 2
        rows.append(
            {
                "ad_id": ad.id,
                "budget": ad.budget,
                "cpe": terms.pop("cpe"),
                "cpm": terms.pop("cpm"),
                "terms": json.dumps(
                    {name: term for name, term in terms.items() if term is not None}
                ),
                "seeds": len(seeds[number]),
                "engagements": so_far + own.mean,
                "engagements_stderr": own.stderr,
                "engagements_p05": so_far + own.percentile(0.05),
                "engagements_p95": so_far + own.percentile(0.95),
                "overshoot_probability": spread.chance_above(left + 1e-12 * ad.budget / ad.cpe),
                "revenue": min(value, most),
                "free_service": max(0.0, -gap),
                "regret": abs(gap) + (ad.budget - most),
                "status": _status(wave, allocation, loss, number, spread).value,
                "expected_miss": miss + (ad.budget - most),
                "expected_billing": max(0.0, min(value, most) - (miss - abs(gap)) / 2),
                "spent": ad.cpe * day.flight.billed[number],
                "chance_factor": median(posts.beliefs[number].view.appeals),
                "click_factor": median(posts.beliefs[number].click_factors),
            }
        )
    if day.clock:
        notes = noted(wave, allocation).notes
        for number, row in enumerate(rows):
            row |= forecast(wave, number, row, spreads[number], over_day[number])
            row |= delivery_columns(posts, notes, number)
    given_away = totals(day.flight.postings, "given_away")
    for row, billed, gift in zip(rows, day.billed.tolist(), given_away.tolist(), strict=True):
        row |= {"billed": round(billed, 8), "spent": round(billed + gift, 8)}
    limits, load = day.limits, np.bincount(np.concatenate(seeds), minlength=wave.campaign.users)
    values = [_values(wave, allocation, number, spreads[number]) for number in wave.ads]
    gains, cost = [own.gains for own in engaging], 0.0 if limits.are_hard else limits.cost(load)
    return Scored(seeds, spreads, wave.aims.cpe, gains, values, rows, cost, loss)


def _daily_room(wave: Wave, number: int, seeds: np.ndarray, spread: Spread) -> float:
    """Return the most of what is to come that an ad's daily budget lets it be billed for."""
    day, ad = wave.day, wave.day.ads[number]
    if not (day.clock and 0 < ad.terms.daily_budget < math.inf and len(seeds)):
        return math.inf
    waves = day.clock.waves_before(day.clock.now + day.clock.horizon)
    today = day.allowances(number, np.array([0, waves]))[0] / ad.cpe
    # Friends respond later, and may fill the next day's budget.
    by_friends = max(spread.mean - wave.ctr(number, seeds).sum(), 0)
    return today + min(by_friends, ad.terms.daily_budget / ad.cpe)


def _values(wave: Wave, allocation: Allocation, ad: int, spread: Spread) -> np.ndarray:
    """Return what each seed earns once served, by its rating, which is steadier than its trials."""
    seeds, price = allocation.seeds[ad], wave.aims.cpe[ad]
    if wave.day.ads[ad].by_impression or not len(seeds):
        return np.full(len(seeds), price)
    served = wave.campaign.visits(seeds) * wave.beliefs[ad].unserved(seeds)
    served *= wave.delivery.serving.rates[ad] if wave.delivery else 1
    gains = allocation.gains.get(ad, spread.gains) / served.clip(1e-30)
    return price * gains.clip(0, wave.aims.gaps[ad])


def target_stderr(wave: Wave, number: int, seeds: int) -> float:
    """Return the error to measure an ad down to, which is no finer than its doubt makes useful.

    An ad with no seeds and nothing left to win is worth only the least trials. So are a market's,
    unless a precision is asked for: tomorrow's logs tell more than any number of trials.
    """
    aims = wave.aims
    is_rough = wave.day.clock and "precision" not in wave.engine.settings.model_fields_set
    if is_rough or not (seeds or aims.gaps[number]):
        return math.inf
    asked = wave.policy.precision * (aims.budgets[number] or seeds)
    unsure = aims.targets[number] + aims.pending[number].mean
    return float(max(asked, unsure * wave.beliefs[number].doubt / 2))


def _status(wave: Wave, allocation: Allocation, loss: Loss, number: int, spread: Spread) -> Status:
    day, campaign, ad = wave.day, wave.campaign, wave.day.ads[number]
    left = ad.budget / ad.cpe - day.flight.billed[number] - wave.aims.unlogged[number]
    slack = 2 * (wave.policy.precision * ad.budget / ad.cpe + spread.stderr)
    low, high = loss.met_between(spread)
    if low - slack <= left <= high + slack:
        return Status.MET
    if day.clock:  # the forecast tells the rest
        return Status.OVERSHOT if left < low else Status.ON_PACE
    if left > high and not campaign.clicks[number].of(np.arange(campaign.users)).any():
        return Status.NOBODY_CLICKS
    status = Status.SHORT if left > spread.mean else Status.OVERSHOT
    if allocation.plan and wave.aims.targets[number]:
        status = obstacle(allocation.plan, number, left - spread.mean)
    if wave.aims.waves_left[number] == 1 or left < low:
        return status
    is_behind = spread.mean - wave.aims.coming[number] < wave.aims.targets[number] / 2
    is_stuck = status in (Status.OUT_OF_ATTENTION, Status.AUDIENCE_TOO_SMALL)
    return status if is_behind and is_stuck else Status.ON_PACE
