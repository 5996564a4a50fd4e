"""What a run says of a market's wave: its figures, each ad's forecast, and whether that will do."""

import json
import math
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np

from socialads_spark.campaign.billing.account import entered_by, totals
from socialads_spark.campaign.day import Day
from socialads_spark.diffusion.estimate import NO_SPREAD, Spread
from socialads_spark.diffusion.graph import NORMAL
from socialads_spark.measuring.simulator import Request, Simulator
from socialads_spark.planning.losses import Loss
from socialads_spark.planning.market.demand import LAST_WAVE
from socialads_spark.planning.market.planner import Market
from socialads_spark.planning.market.terms import COMING_DEVIATION, Terms
from socialads_spark.scoring.delivery import delivery_columns, noted
from socialads_spark.scoring.figures import LEAST_TRIALS, Scored, ad_row, side_of_budget
from socialads_spark.scoring.warnings import warn_if_rough
from socialads_spark.status import BEHIND, Cause, Status

HISTORY = 14  # moments at which the spend so far is kept, which draws a smooth enough line


def score_market(market: Market, seeds: Sequence[np.ndarray], loss: Loss) -> Scored:
    terms, day, requests = market.terms, market.terms.day, {}
    # Tomorrow's logs tell more than any number of trials, so an error is reached only if asked for.
    is_fine = "precision" in market.engine.settings.model_fields_set
    for ad in day.running:
        unsure = market.outlook.today[ad] * market.beliefs[ad].deviation / 2
        stderr = max(day.policy.precision * (terms.budgets[ad] or len(seeds[ad])), unsure)
        stderr = stderr if is_fine and len(seeds[ad]) else math.inf
        served = terms.served_if_visiting(ad, seeds[ad])
        requests[ad] = Request(seeds[ad], "report", stderr, LEAST_TRIALS, served=served)
    simulator = Simulator(market.engine, day, market.graphs, market.beliefs, market.progress)
    measured, notes = simulator.measure(requests), noted(market, seeds).notes
    warn_if_rough(day, requests, measured, market.progress)
    rows, spreads, gains, values = [], [], [], []
    for ad, users in enumerate(seeds):
        billable = engaging = NO_SPREAD
        value, room = np.zeros(len(users)), math.inf
        if ad in measured:
            billable, engaging, value, room = _outcome(terms, ad, users, measured[ad])
        row = ad_row(day, ad, billable, engaging, room)
        # What luck carries past a daily budget does not put an ad behind.
        billing = ad_row(day, ad, billable, engaging) if room < math.inf else row
        side = side_of_budget(day, ad, billable, loss)
        row |= _forecast(
            market,
            ad,
            row,
            billable,
            billing["expected_billing"],
            side * bool(len(users) or side < 0),
        )
        rows.append(row | delivery_columns(terms, notes, ad))
        spreads.append(billable)
        gains.append(measured[ad].gains if ad in measured else value)
        values.append(value)
    return Scored(day, seeds, spreads, gains, values, rows, loss)


def _outcome(
    terms: Terms, ad: int, seeds: np.ndarray, simulated: Spread
) -> tuple[Spread, Spread, np.ndarray, float]:
    """Return what is to be billed, the engagements, each seed's value, and the day's room."""
    day, clock, price = terms.day, terms.day.clock, terms.prices[ad]
    assert clock
    unseen, coming, gap = terms.coming.unseen[ad], terms.coming.billable[ad], terms.wanted[ad]
    served = (day.serving_chance(ad, seeds) * terms.served_if_visiting(ad, seeds)).clip(max=1)
    clicks = day.campaign.clicks[ad].of(seeds, day.delivery.views(ad, seeds))
    clicks, reach = np.minimum(clicks * terms.posterior.click_factor[ad], 1), terms.reach[ad]
    gains = clicks * (1 + reach.expected(terms.appeals[ad], gap)[reach.classes[seeds]])
    value, paid, billable = price * gains.clip(max=gap), float(np.sum(served * clicks)), simulated
    if is_sold := terms.by_impression[ad]:
        value, paid = np.full(len(seeds), price), float(served.sum())
        variance = np.sum(served * (1 - served)) + (paid * terms.deviations[ad]) ** 2
        billable = NO_SPREAD.plus(paid + coming, math.sqrt(variance))
    room, daily = math.inf, day.ads[ad].terms.daily_budget / price
    if 0 < daily < math.inf and len(seeds):
        waves = np.array([0, clock.waves_before(clock.now + clock.horizon)])
        # Friends respond later, and may fill the next day's budget.
        room = day.allowances(ad, waves)[0] / price + min(max(billable.mean - paid, 0), daily)
    if day.policy.server_stops and paid:  # it stops the clicks, but not the cascades under way
        limit = min(terms.budgets[ad] - day.delivery.billed[ad], room) - (
            0 if is_sold else unseen / 2
        )
        billable = billable.damped(max(limit, 0), max(1 - paid / billable.mean, 0))
    deviation = math.hypot(math.sqrt(unseen), COMING_DEVIATION * (unseen if is_sold else coming))
    engaging = (simulated if is_sold else billable).plus(unseen, deviation)
    return billable if is_sold else engaging, engaging, value, room


def _forecast(
    market: Market, number: int, row: dict[str, Any], spread: Spread, uncapped: float, side: int
) -> dict[str, Any]:
    """Return the market's columns of an ad, which would bill `uncapped` with no daily budget."""
    terms, outlook = market.terms, market.outlook
    day, clock, posterior = terms.day, terms.day.clock, terms.posterior
    assert clock
    ad, waves, spent = day.ads[number], day.waves(number), day.delivery.billed[number]
    # What this wave wins beyond its share may be of the very users that later ones counted on.
    ahead = max(
        uncapped / ad.cpe - spent - terms.coming.billable[number] - outlook.today[number], 0
    )
    later = (outlook.later[number] * np.exp(terms.later_deviations[number] * NORMAL) - ahead).clip(
        0
    )
    later = later.clip(max=outlook.allowed[number])
    billing, billing_uncapped = (
        float(np.minimum(today + ad.cpe * later, ad.budget).mean())
        for today in (row["expected_billing"], uncapped)
    )
    # This wave's luck and the later ones' go together, as both follow the ad's rates.
    low, high = (spent + spread.percentile(q) + later[int(q * len(later))] for q in (0.05, 0.95))
    if later.any():  # however much supply there is, the clicks of the last wave are a Poisson count
        last_aim = terms.gaps[number] * LAST_WAVE / max(len(waves) - 1 + LAST_WAVE, LAST_WAVE)
        low = min(low, ad.budget / ad.cpe - 1.645 * math.sqrt(last_aim))
    is_running = not ad.terms.has_ended(clock)
    status, cause = (
        Status.ON_PACE if side < 0 and len(day.chances(number)) > 1 else Status.MET,
        None,
    )
    if not is_running:
        status = Status.ENDED
    elif ad.terms.daily_budget == 0:
        status = Status.PAUSED
    elif side > 0 or ad.cpe * spent > (1 + 2 * day.policy.precision) * ad.budget:
        status = Status.OVERSHOT
    elif billing_uncapped < (1 - BEHIND) * ad.budget:
        status, cause = Status.BEHIND, outlook.causes[number] if waves else Cause.DATES
    elif terms.served[number] < 1 and side < 0:
        status, cause = Status.BEHIND, Cause.SERVING
    if ad.terms.start > clock.now and status != Status.PAUSED:
        status = Status.NOT_STARTED
    shared = max(billing + ad.cpe * outlook.sacrifices[number], min(ad.cpe * spent, billing))
    return {
        "forecast_if_shared": min(shared, ad.budget) if day.policy.shortage == "earn" else None,
        "forecast_billing": billing,
        "forecast_p05": min(ad.cpe * max(float(low), spent), billing),
        "forecast_p95": max(min(ad.cpe * float(high), ad.budget), billing),
        "status": status.value,
        "behind_because": cause and cause.value,
        "bid": ad.cpe * outlook.bids[number] if 0 in waves else None,
        "chance_factor": posterior.appeal[number] if is_running else None,
        "click_factor": posterior.click_factor[number] if is_running else None,
        "starts_at": _moment(ad.terms.start),
        "ends_at": _moment(ad.terms.end),
        "spend_history": json.dumps(_spend_history(day, number)),
    }


def _moment(seconds: float) -> datetime | None:
    return datetime.fromtimestamp(max(seconds, 0), UTC) if math.isfinite(seconds) else None


def _spend_history(day: Day, number: int) -> list[tuple[int, float]]:
    """Return (seconds before now, spend by then) from the ad's start on, if its log has times."""
    ad, clock = day.ads[number], day.clock
    postings = day.delivery.postings[number]
    first = postings["first"][np.isfinite(postings["first"])].min(initial=math.inf)
    if not clock or ad.terms.has_ended(clock) or first == math.inf:
        return []
    span = clock.now - ad.terms.start
    moments = np.linspace(span if 0 < span < math.inf else clock.now - first + 1, 0, HISTORY + 1)
    figures = ("billed", "given_away") if day.delivery.overshoot[number] else ("billed",)
    spends = entered_by(postings, clock.now - moments, *figures)
    spends += ad.cpe * day.delivery.billed[number] - totals([postings], *figures)
    return [(round(age), round(spend, 2)) for age, spend in zip(moments, spends, strict=True)]
