"""A market's ads in the order in which they need a person, each with the picture of its pace."""

import json
from datetime import datetime
from typing import Any, NamedTuple

from socialads_spark.status import HELPS, REMEDIES, Cause, Status

WIDTH, HEIGHT = 170, 52  # of a picture, in pixels
DAY = 86_400.0
_CALM = {Status.NOT_STARTED: 2, Status.ENDED: 3}


class Picture(NamedTuple):
    """The points of an ad's lines, as SVG takes them."""

    pace: str
    spend: str
    forecast: str
    forecast_range: str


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
