"""A market's ads in the order in which they need a person, and its budget groups."""

import math
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from socialads_spark.campaign.ads import grouped
from socialads_spark.campaign.terms import OPEN_DAYS
from socialads_spark.lake.results import RunTables
from socialads_spark.report.ads import ads_with_value
from socialads_spark.report.wording import amount
from socialads_spark.sources.times.zones import zone_named
from socialads_spark.status import REMEDIES, Cause, Status, remedy

Row = dict[str, Any]  # an ad of `ads_with_value`, or a budget group in the same form
OVER_BUDGET = "over budget: have the ad server stop it, or offer the advertiser a larger budget"
HISTORY_POINTS = 15
_CALM = {Status.PAUSED: 2, Status.NOT_STARTED: 2, Status.ENDED: 3}


def ads_by_need(tables: RunTables) -> list[Row]:
    """Return the ads with their `budget` as it was sold, and their `advice`.

    Those that have advice come first, by the money that is still at stake.
    """

    def need(ad: Row) -> tuple[int, float]:
        at_stake = ad["budget"] - ad["forecast_billing"] + ad["free_service"]
        return (0, -at_stake) if _advice(ad) else (_CALM.get(ad["status"], 1), 0.0)

    ads, now = sorted(ads_with_value(tables), key=need), now_of(tables.run)
    return [ad | {"advice": _advice(ad), "budget": _sold_budget(ad, now)} for ad in ads]


def _advice(ad: Row) -> str:
    if cause := ad["behind_because"]:
        return f"{cause}: {remedy(Cause(cause), has_end=bool(ad['ends_at']))}"
    # A daily budget can be far exceeded while the total is on pace.
    is_far_over = ad["given_away"] > ad["billed"] and ad["status"] not in _CALM
    is_over = is_far_over or ad["status"] == Status.OVERSHOT
    return OVER_BUDGET if is_over else REMEDIES.get(ad["status"], "")


def is_daily(ad: Row) -> bool:
    """Say whether an ad has only a daily budget."""
    sold = ad["terms"]
    return bool(sold.get("daily_budget")) and not ("budget" in sold or "group_budget" in sold)


def _sold_budget(ad: Row, now: datetime) -> float:
    """An ad with only a daily budget has those of all its days, as far as its forecast reaches."""
    if not (is_daily(ad) and (start := ad["starts_at"])):
        return ad["budget"]
    end = ad["ends_at"] or max(start, now).astimezone(now.tzinfo) + timedelta(OPEN_DAYS)
    first, last = (at.astimezone(now.tzinfo).date() for at in (start, end - timedelta.resolution))
    return ad["terms"]["daily_budget"] * ((last - first).days + 1)


def now_of(run: Row) -> datetime:
    """Return a run's `now` in the zone of its days. Format 3 kept only the offset of that."""
    name, now = run["settings"].get("zone"), run["settings"].get("now")
    zone = (name and zone_named(name)) or (now and datetime.fromisoformat(now).tzinfo) or UTC
    return run["now"].astimezone(zone)


def budget_groups(ads: list[Row], now: datetime) -> dict[str, Row]:
    """Return each group as one ad, which runs from its first ad's start to its last one's end."""
    groups = grouped([ad["terms"].get("budget_group") for ad in ads])
    return {name: _group([ads[n] for n in groups[name]], now) for name in sorted(groups)}


def _group(ads: list[Row], now: datetime) -> Row:
    sums = ("spent", "billed", "given_away", "forecast_billing")
    group: Row = {name: sum(ad[name] for ad in ads) for name in sums}
    starts, ends = ([ad[name] for ad in ads] for name in ("starts_at", "ends_at"))
    histories = []
    for ad in ads:  # one that has ended has no history, so its spend is entered at its end
        age = max((now - (ad["ends_at"] or now)).total_seconds(), 0)
        histories.append(np.array(ad["spend_history"] or [(age, ad["spent"])]).T)
    ages = np.linspace(max(past[0] for past, _ in histories), 0, HISTORY_POINTS)
    spends = sum(np.interp(-ages, -past, money, left=0) for past, money in histories)
    budget = ads[0]["terms"]["group_budget"]
    daily = sum(ad["terms"].get("daily_budget", math.inf) for ad in ads)
    return group | {
        "ads": len(ads),
        "budget": budget,
        "terms": {"budget": budget, "daily_budget": math.inf if all(ends) else daily},
        "status": Status.ENDED if all(ad["status"] == Status.ENDED for ad in ads) else None,
        "starts_at": min(starts) if all(starts) else None,
        "ends_at": max(ends) if all(ends) else None,
        "spend_history": np.column_stack([ages, spends]).tolist(),
        # The ads' ranges do not add up to the group's.
        **dict.fromkeys(("forecast_p05", "forecast_p95"), group["forecast_billing"]),
    }


def result(ad: Row) -> str:
    """Say what an ad that has ended came to, or what is given away of one that has not."""
    if ad["status"] != Status.ENDED:
        more = ad["free_service"] - ad["given_away"] if ad["status"] == Status.OVERSHOT else 0
        parts = {"given away so far": ad["given_away"], "likely yet to be given away": more}
    else:
        short = 0 if "budget_group" in ad["terms"] else ad["budget"] - ad["billed"]
        parts = {"billed": ad["billed"], "short": short, "given away": ad["given_away"]}
    told = (f"{amount(x)} {name}" for name, x in parts.items() if x > 0.005 or name == "billed")
    return ", ".join(told)


def terms(ad: Row) -> str:
    """Say how an ad was sold, where that is other than by engagements, evenly and to everyone."""
    sold = ad["terms"]
    told = [
        ad["cpm"] and f"{amount(ad['cpm'])} for 1,000 impressions",
        "daily_budget" in sold and f"{amount(sold['daily_budget'])} a day",
        "audience" in sold and f"for {' or '.join(sold['audience'])}",
        "excluded_audience" in sold and f"not for {' or '.join(sold['excluded_audience'])}",
        "exclusion_group" in sold and f"kept apart from the others of {sold['exclusion_group']}",
        sold.get("priority", 1) != 1 and f"priority {sold['priority']:.3g}",
    ]
    return "; ".join(text for text in told if text)


def findings(ad: Row) -> str:
    """Say what else the ad server has shown of an ad, where that is worth a word."""
    told = {
        "half_life_days": "halves in {:,.0f} days",
        "organic_a_day": "{:,.0f} a day unprompted",
        "late_clicks": "{:,.0f} not logged yet",
    }
    learnt = {key: ad["delivery"].get(key) or 0 for key in told}
    return ", ".join(told[key].format(figure) for key, figure in learnt.items() if figure >= 1)
