"""An ad's course in time: its dates, and its spend against an even pace."""

import math
from datetime import datetime, time, timedelta
from typing import Any

import numpy as np

from socialads_spark.campaign.terms import Terms
from socialads_spark.report.market import Row, is_daily
from socialads_spark.status import Status

WIDTH, HEIGHT = 140, 52  # of a picture, in pixels
PACE_POINTS = 9
DAY = 86_400


def picture(ad: Row, now: datetime) -> dict[str, Any]:
    """Return the points of an ad's lines, as SVG takes them. A date that it lacks is made up."""
    history, spent = [(-age, spend) for age, spend in ad["spend_history"]], ad["spent"]
    since = (ad["starts_at"] - now).total_seconds() if ad["starts_at"] else -math.inf
    until = (ad["ends_at"] - now).total_seconds() if ad["ends_at"] else math.inf
    sold = Terms(since, until, ad["terms"].get("daily_budget", math.inf))
    start = since if ad["starts_at"] else history[0][0] if history else -DAY if spent else 0
    end = until if ad["ends_at"] else max(start, 0) + max(-start, DAY)
    total = math.inf if is_daily(ad) else ad["budget"]
    # A run of format 3 has no terms, so the pace of an ad with no end is not known there.
    is_paced = ad["status"] != Status.PAUSED and min(until, sold.daily_budget) < math.inf
    marks = np.linspace(start, end, PACE_POINTS if is_paced and ad["starts_at"] else 0)
    due, span = [(at, sold.due(at, total)) for at in marks], max(end - start, 1)
    top = max(due[-1][1] if due and not ad["ends_at"] else ad["budget"], spent) or 1.0

    def points(*moments: tuple[float, float]) -> str:
        shares = [(min(max((at - start) / span, 0), 1), money / top) for at, money in moments]
        return " ".join(f"{WIDTH * x:.1f},{HEIGHT * (1 - y):.1f}" for x, y in shares)

    is_over, today = ad["status"] == Status.ENDED, (0.0, spent)
    is_running = start <= 0 and not is_over
    # The forecast is of an ad's end, which the picture of one with none does not reach.
    low, mean, high = ((end, max(ad[f"forecast_{k}"], spent)) for k in ("p05", "billing", "p95"))
    has_forecast = ad["ends_at"] and not is_over
    return {
        "pace": points(*due),
        "spend": points(*history, today) if history or (is_running and not spent) else "",
        "forecast": points(today, mean) if has_forecast else "",
        "forecast_range": points(today, low, high) if has_forecast else "",
        "today": round(WIDTH * -start / span, 1) if is_running else None,  # in pixels
        "due": sold.due(0, total) if due and is_running else None,  # by now, at an even pace
        "top": top,  # the money at the upper edge
    }


def day(moment: datetime, now: datetime, is_end: bool = False) -> str:
    """Spell a moment in the market's zone. An end at midnight has the day before as its last."""
    local = moment.astimezone(now.tzinfo)
    if local.time() != time():
        return f"{local:%Y-%m-%d %H:%M}"
    return str(local.date() - timedelta(1 if is_end else 0))


def earlier_waves(ad: Row, now: datetime) -> list[tuple[datetime, float, int]]:
    """Return when each began, the visits that were expected of its seeds, and those served."""
    return [
        (datetime.fromtimestamp(now.timestamp() - age, now.tzinfo), planned, served)
        for age, planned, served in ad["delivery"].get("waves", [])
    ]
