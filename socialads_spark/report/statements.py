"""A review as one HTML page: all ads at a glance, and a statement for each group."""

import base64
import json
import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from socialads_spark.campaign.billing.account import entered_by
from socialads_spark.lake.statements import CAUSES
from socialads_spark.report import wording
from socialads_spark.report.page import template
from socialads_spark.report.spreadsheet import workbook
from socialads_spark.reviewing.comparing import differences
from socialads_spark.reviewing.periods import decimals_of
from socialads_spark.reviewing.statements import Statements

WIDTH, HEIGHT, MOMENTS = 600, 90, 61  # of a picture, in its own units; and the points of its line


def render_statements(statements: Statements) -> str:
    lines = [_line(row, statements) for row in statements.ads]
    first = statements.since or min(
        (line["start"] for line in lines if line["start"] and line["start"] < statements.now),
        default=None,
    )
    members: dict[tuple[str | None, str | None], list[dict[str, Any]]] = {}
    for line in lines:
        members.setdefault((line["group_name"], line["currency"]), []).append(line)
    sheets = [
        _sheet(statements, total, members[total.get("group_name"), total["currency"]])
        for total in statements.groups or statements.totals
    ]
    return template("statements.html").render(
        review=statements,
        period=period_of(statements),
        pictures=[_picture(statements, total, first) for total in statements.totals],
        sheets=sheets,
        comparison=comparison(statements),
        size=(WIDTH, HEIGHT),
        money=money,
        wording=wording,
        figures={},
        plotly_js="",
    )


def money(amount: float, currency: str | None) -> str:
    return f"{amount:z,.{decimals_of(currency)}f}"


def period_of(statements: Statements) -> str:
    """Name the first and the last day of the period."""
    last = _last_day(statements.now)
    return f"{_first_day(statements.since)} to {last}" if statements.since else f"Up to {last}"


def comparison(statements: Statements) -> str | None:
    """Say whether two groups differ by more than a split by lot would explain."""
    groups = statements.groups
    if len(groups) != 2 or len(statements.totals) > 1 or min(g["ads"] for g in groups) < 2:
        return None
    words = {"billed_share": "the share of budgets billed"}
    found = [words.get(name, "impressions per billed engagement") for name in differences(*groups)]
    if not found:
        return "The two groups differ by no more than chance would explain."
    return f"If their ads were split by lot, the two groups really differ in {' and '.join(found)}."


def _first_day(start: datetime) -> str:
    is_midnight = _earlier(start).date() != start.date()
    return f"{start.day} {start:%B %Y}" + ("" if is_midnight else f" {start:%H:%M %Z}")


def _last_day(end: datetime) -> str:
    """A span that ends at midnight has nothing of the day that then begins."""
    day = _earlier(end)
    return f"{day.day} {day:%B %Y}" if day.date() != end.date() else _first_day(end)


def _earlier(moment: datetime) -> datetime:
    return datetime.fromtimestamp(moment.timestamp() - 0.001, moment.tzinfo)


def _line(row: dict[str, Any], statements: Statements) -> dict[str, Any]:
    """Return an ad's statement with its terms, and with whole counts that add up."""
    terms, zone = json.loads(row["terms"]), statements.now.tzinfo
    start, end = (
        terms[n] and datetime.fromisoformat(terms[n]).astimezone(zone) for n in ("start", "end")
    )
    counts = np.diff(np.round(np.cumsum([row[name] for name in CAUSES])), prepend=0)
    price = terms["cpe"] if terms["cpm"] is None else terms["cpm"]
    whole, _, fraction = f"{price:,.12f}".partition(".")
    fraction = fraction.rstrip("0").ljust(decimals_of(row["currency"]), "0")
    return row | {
        **dict(zip(CAUSES, map(int, counts), strict=True)),
        "terms": terms,
        "start": start,
        "first_day": start and _first_day(start),
        "last_day": end and _last_day(end),
        "is_past": bool(
            end and statements.since and end.timestamp() <= statements.since.timestamp()
        ),
        "price": price,
        "price_text": f"{whole}.{fraction}".rstrip("."),
        "per": "engagement" if terms["cpm"] is None else "1,000 impressions",
        "delivered": round(row["billed"] + row["given_away"] + row["credits"], 6),
    }


def _sheet(
    statements: Statements, total: dict[str, Any], lines: Sequence[dict[str, Any]]
) -> dict[str, Any]:
    """An ad that ended before the period, and has nothing in it, is left out."""
    figures = ("impressions", "engagements", "billed", "given_away", "credits")
    lines = [line for line in lines if not line["is_past"] or any(line[name] for name in figures)]
    summed = (*CAUSES, "delivered", "billed_to_date")
    total = total | {name: math.fsum(line[name] for line in lines) for name in summed}
    name = (total["group_name"] or f"No {statements.by}") if statements.by else "All ads"
    file = workbook(name, period_of(statements), lines, total)
    return {"name": name, "total": total, "ads": lines, "xlsx": base64.b64encode(file).decode()}


def _picture(
    statements: Statements, total: dict[str, Any], first: datetime | None
) -> dict[str, Any]:
    """Return the line of one currency's billing within the period."""
    first = first or statements.now - timedelta(days=30)
    moments = np.linspace(first.timestamp(), statements.now.timestamp(), MOMENTS)
    pairs = zip(statements.ads, statements.postings, strict=True)
    billed = np.sum(
        [
            entered_by(p, moments, "billed")
            for row, p in pairs
            if row["currency"] == total["currency"]
        ],
        axis=0,
    )
    billed -= billed[0] if statements.since else 0
    low, high = min(billed.min(), 0), max(billed.max(), 0)
    heights = HEIGHT * (1 - (billed - low) / ((high - low) or 1))
    points = zip(np.linspace(0, WIDTH, MOMENTS), heights, strict=True)
    line = " ".join(f"{x:.0f},{y:.1f}" for x, y in points)
    return {"total": total, "line": line, "days": (_first_day(first), _last_day(statements.now))}
