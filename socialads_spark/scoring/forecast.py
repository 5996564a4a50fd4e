"""What each ad of a market is expected to have billed at its end, and whether that is enough."""

import json
import math
from datetime import UTC, datetime
from typing import Any

import numpy as np

from socialads_spark.campaign.billing.account import entered_by, totals
from socialads_spark.campaign.day import Day
from socialads_spark.diffusion.estimate import Spread
from socialads_spark.planning.aim import LAST_WAVE
from socialads_spark.planning.wave import Wave
from socialads_spark.status import BEHIND, Cause, Status

HISTORY = 14  # moments at which the spend so far is kept, which draws a smooth enough line


def forecast(
    wave: Wave, number: int, row: dict[str, Any], spread: Spread, over_day: float
) -> dict[str, Any]:
    """Return the market's columns of an ad, given its other figures.

    The money `over_day`, which luck carries past a daily budget, does not put an ad behind.
    """
    day, clock, outlook = wave.day, wave.day.clock, wave.outlook
    assert clock and outlook
    ad, waves = day.ads[number], day.waves(number)
    billed, unlogged = day.flight.billed[number], wave.aims.unlogged[number]
    # What this wave wins beyond its share may be of the very users that later ones counted on.
    won = (row["expected_billing"] - row["spent"]) / ad.cpe - wave.aims.coming[number] - unlogged
    later = np.sort(outlook.later[number] - max(won - outlook.shares[number], 0)).clip(0)
    billing = float(np.minimum(row["expected_billing"] + ad.cpe * later, ad.budget).mean())
    # This wave's luck and the later ones' go together, as both follow the ad's appeal.
    low, high = (
        billed + unlogged + spread.percentile(k / 100) + later[k * len(later) // 100]
        for k in (5, 95)
    )
    # However much supply there is, the clicks of the last wave are a Poisson count.
    last_aim = wave.aims.gaps[number] * LAST_WAVE / max(len(waves) - 1 + LAST_WAVE, LAST_WAVE)
    low = min(low, ad.budget / ad.cpe - 1.645 * math.sqrt(last_aim)) if later.any() else low
    status, cause, unknown = Status(row["status"]), None, {}
    if ad.terms.has_ended(clock):
        status, unknown = Status.ENDED, dict.fromkeys(("chance_factor", "click_factor"))
    elif ad.terms.daily_budget == 0:
        status = Status.PAUSED
    elif billing + over_day < (1 - BEHIND) * ad.budget and status != Status.OVERSHOT:
        status, cause = Status.BEHIND, outlook.causes[number] if waves else Cause.DATES
    elif status == Status.ON_PACE and len(day.chances(number)) == 1:
        status = Status.MET
    if ad.terms.start > clock.now and status != Status.PAUSED:
        status = Status.NOT_STARTED
    shared = min(
        max(billing + ad.cpe * outlook.sacrifices[number], min(row["spent"], billing)), ad.budget
    )
    return unknown | {
        "forecast_if_shared": shared if day.policy.shortage == "earn" else None,
        "forecast_billing": billing,
        "forecast_p05": min(max(ad.cpe * float(low), row["spent"]), billing),
        "forecast_p95": max(min(ad.cpe * float(high), ad.budget), billing),
        "status": status.value,
        "behind_because": cause and cause.value,
        "starts_at": _moment(ad.terms.start),
        "ends_at": _moment(ad.terms.end),
        "spend_history": json.dumps(_spend_history(day, number)),
    }


def _moment(seconds: float) -> datetime | None:
    return datetime.fromtimestamp(max(seconds, 0), UTC) if math.isfinite(seconds) else None


def _spend_history(day: Day, number: int) -> list[tuple[int, float]]:
    """Return (seconds before now, spend by then) from the ad's start on, if its log has times."""
    ad, clock = day.ads[number], day.clock
    postings = day.flight.postings[number]
    first = postings["first"][np.isfinite(postings["first"])].min(initial=math.inf)
    if not clock or ad.terms.has_ended(clock) or first == math.inf:
        return []
    span = clock.now - ad.terms.start
    moments = np.linspace(span if 0 < span < math.inf else clock.now - first + 1, 0, HISTORY + 1)
    figures = ("billed", "given_away") if day.flight.overshoot[number] else ("billed",)
    spends = entered_by(postings, clock.now - moments, *figures)
    spends += ad.cpe * day.flight.billed[number] - totals([postings], *figures)
    return [(round(age), round(spend, 2)) for age, spend in zip(moments, spends, strict=True)]
