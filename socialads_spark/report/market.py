"""A market's ads in the order in which they need a person, each with the picture of its pace."""

import json
import math
from datetime import UTC, datetime, time, timedelta, tzinfo
from typing import Any, NamedTuple

import numpy as np

from socialads_spark.campaign.terms import Terms
from socialads_spark.report.wording import amount
from socialads_spark.sources.times.parsing import DAY
from socialads_spark.sources.times.zones import zone_named
from socialads_spark.status import HELPS, REMEDIES, Cause, Status

WIDTH, HEIGHT = 170, 52  # of a picture, in pixels
BARS_WIDTH, WIDEST_BAR = 112, 16
PACE_POINTS = 9
_CALM = {Status.PAUSED: 2, Status.NOT_STARTED: 2, Status.ENDED: 3}


class Picture(NamedTuple):
    """The points of an ad's lines, as SVG takes them."""

    pace: str
    spend: str
    forecast: str
    forecast_range: str
    today: float | None  # in pixels, like the next only while it runs
    due: float | None  # the money that an even pace would have spent by now
    top: float  # the money at the upper edge


class Bar(NamedTuple):
    """One earlier wave of an ad, in pixels and in words."""

    left: float
    width: float
    planned: float  # the height of the visits that were expected of its seeds
    served: float
    text: str


def by_need(ads: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the ads with their `advice`: first those that have some, by the money at stake."""

    def need(ad: dict[str, Any]) -> tuple[int, float]:
        at_stake = ad["budget"] - ad["forecast_billing"] + ad["free_service"]
        return (0, -at_stake) if ad["advice"] else (_CALM.get(ad["status"], 1), 0.0)

    return sorted((ad | {"advice": _advice(ad)} for ad in ads), key=need)


def _advice(ad: dict[str, Any]) -> str:
    cause = ad["behind_because"]
    return f"{cause}: {HELPS[Cause(cause)]}" if cause else REMEDIES.get(ad["status"], "")


def budget_of(ad: dict[str, Any], zone: tzinfo) -> float:
    """Return what an ad was sold for. With dates and no total, that is all its days' budgets."""
    own, start, end = ad["terms"], ad["starts_at"], ad["ends_at"]
    if own.keys() & {"budget", "group_budget"} or not (own.get("daily_budget") and start and end):
        return ad["budget"]
    first, last = (at.astimezone(zone).date() for at in (start, end - timedelta.resolution))
    return own["daily_budget"] * ((last - first).days + 1)


def picture(ad: dict[str, Any], budget: float, now: datetime) -> Picture:
    """Draw an ad's spend over its dates. A date that it lacks is put where the picture needs it."""
    history = [(-age, spend) for age, spend in json.loads(ad["spend_history"])]
    since, until = (
        (ad[name] - now).total_seconds() if ad[name] else unset
        for name, unset in (("starts_at", -math.inf), ("ends_at", math.inf))
    )
    sold = Terms(since, until, ad["terms"].get("daily_budget", math.inf))
    start = (
        sold.start if ad["starts_at"] else history[0][0] if history else -DAY * bool(ad["spent"])
    )
    end = sold.end if ad["ends_at"] else max(start, 0) + max(-start, DAY)
    # A run of format 3 has no terms, so the pace of an ad with no end is not known there.
    is_paced = ad["status"] != Status.PAUSED and min(sold.end, sold.daily_budget) < math.inf
    due = [(at, sold.due(at, budget)) for at in np.linspace(start, end, PACE_POINTS)]
    due = due if is_paced and ad["starts_at"] else []
    is_over, today = ad["status"] == Status.ENDED, (0.0, ad["spent"])
    # The forecast is of an ad's end, which the picture of one with none does not reach.
    ends = [(end, max(ad[f"forecast_{name}"], ad["spent"])) for name in ("p05", "billing", "p95")]
    has_forecast = ad["ends_at"] and not is_over
    highest = budget if ad["ends_at"] or not due else due[-1][1]
    span, top = max(end - start, 1.0), max(highest, ad["spent"]) or 1.0

    def points(*moments: tuple[float, float]) -> str:
        shares = [(min(max((at - start) / span, 0), 1), money / top) for at, money in moments]
        return " ".join(f"{WIDTH * x:.1f},{HEIGHT * (1 - y):.1f}" for x, y in shares)

    is_running = start <= 0 and not is_over
    return Picture(
        pace=points(*due),
        spend=points(*history, today) if history or (is_running and not ad["spent"]) else "",
        forecast=points(today, ends[1]) if has_forecast else "",
        forecast_range=points(today, ends[0], ends[2]) if has_forecast else "",
        today=round(WIDTH * -start / span, 1) if is_running else None,
        due=sold.due(0, budget) if due and is_running else None,
        top=top,
    )


def dates(ad: dict[str, Any], zone: tzinfo) -> tuple[str, str]:
    """Return an ad's start and end. One that stops at midnight has the day before as its last."""

    def spelt(moment: datetime | None, days_back: int) -> str:
        if moment is None:
            return ""
        local = moment.astimezone(zone)
        return (
            f"{local:%Y-%m-%d %H:%M}"
            if local.time() != time()
            else str(local.date() - timedelta(days_back))
        )

    return spelt(ad["starts_at"], 0), spelt(ad["ends_at"], 1)


def zone_of(run: dict[str, Any]) -> tzinfo:
    """Return the zone of a run's days, which for one of format 3 is the offset of its `now`."""
    name, now = run["settings"].get("zone"), run["settings"].get("now")
    return (name and zone_named(name)) or (now and datetime.fromisoformat(now).tzinfo) or UTC


def bars(ad: dict[str, Any], now: datetime) -> list[Bar]:
    """Draw planned against served for each earlier wave. A run of format 3 has none."""
    waves = json.loads(ad["delivery"] or "{}").get("waves", [])
    top = max((max(planned, served) for _, planned, served in waves), default=0) or 1.0
    step = min(BARS_WIDTH / max(len(waves), 1), WIDEST_BAR)
    return [
        Bar(
            left=round(step * number, 1),
            width=round(step - 2, 1),
            planned=round(HEIGHT * planned / top, 1),
            served=round(HEIGHT * served / top, 1),
            text=f"{datetime.fromtimestamp(now.timestamp() - age, now.tzinfo):%Y-%m-%d %H:%M}: "
            f"{served:,} served of {planned:,.0f} planned",
        )
        for number, (age, planned, served) in enumerate(waves)
    ]


def terms(ad: dict[str, Any]) -> str:
    """Say how an ad was sold, where that is other than by engagements, evenly and to everyone."""
    own = ad["terms"]
    told = [
        ad["cpm"] and f"{amount(ad['cpm'])} for 1,000 impressions",
        "daily_budget" in own and f"{amount(own['daily_budget'])} a day",
        "budget_group" in own and f"shares {amount(own['group_budget'])} in {own['budget_group']}",
        "audience" in own and f"for {' or '.join(own['audience'])}",
        "excluded_audience" in own and f"not for {' or '.join(own['excluded_audience'])}",
        "exclusion_group" in own and f"kept apart from the others of {own['exclusion_group']}",
        own.get("priority", 1) != 1 and f"priority {own['priority']:.3g}",
    ]
    return "; ".join(text for text in told if text)


def findings(ad: dict[str, Any]) -> str:
    """Say what else the ad server has shown of an ad, where that is worth a word."""
    learnt = json.loads(ad["delivery"] or "{}")
    told = {
        "half_life_days": "halves in {:,.0f} days",
        "organic_a_day": "{:,.0f} a day unprompted",
        "late_clicks": "{:,.0f} not logged yet",
    }
    return ", ".join(
        text.format(learnt[key]) for key, text in told.items() if (learnt.get(key) or 0) >= 1
    )
