"""A market's ads in the order in which they need a person, each with the picture of its pace."""

import json
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from socialads_spark.report.wording import amount
from socialads_spark.status import HELPS, REMEDIES, Cause, Status

WIDTH, HEIGHT = 170, 52  # of a picture, in pixels
BARS_WIDTH, WIDEST_BAR = 112, 16
DAY = 86_400.0
_CALM = {Status.NOT_STARTED: 2, Status.ENDED: 3}


class Picture(NamedTuple):
    """The points of an ad's lines, as SVG takes them."""

    pace: str
    spend: str
    forecast: str
    forecast_range: str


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


def picture(ad: dict[str, Any], now: datetime) -> Picture:
    """Draw an ad's spend over its dates. A date that it lacks is put where the picture needs it."""
    history = [(-age, spend) for age, spend in json.loads(ad["spend_history"])]
    start = history[0][0] if history else -DAY * bool(ad["spent"])
    if ad["starts_at"]:
        start = (ad["starts_at"] - now).total_seconds()
    end = (ad["ends_at"] - now).total_seconds() if ad["ends_at"] else start + 2 * max(-start, DAY)
    span, top = max(end - start, 1.0), max(ad["budget"], ad["spent"]) or 1.0

    def points(*moments: tuple[float, float]) -> str:
        shares = [(min(max((time - start) / span, 0), 1), money / top) for time, money in moments]
        return " ".join(f"{WIDTH * x:.1f},{HEIGHT * (1 - y):.1f}" for x, y in shares)

    today, is_over = (0.0, ad["spent"]), ad["status"] == Status.ENDED
    low, middle, high = (
        (end, max(ad[f"forecast_{name}"], ad["spent"])) for name in ("p05", "billing", "p95")
    )
    return Picture(
        points((start, 0), (end, ad["budget"])),
        points(*(history or [(start, 0)]), today),
        "" if is_over else points(today, middle),
        "" if is_over else points(today, low, high),
    )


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
            text=f"{now - timedelta(seconds=age):%Y-%m-%d %H:%M}: "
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
