"""A review as one HTML page: all ads at a glance, and a statement for each group."""

import base64
import json
import math
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from socialads_spark.campaign.billing.account import entered_by
from socialads_spark.campaign.billing.ledger import Statement
from socialads_spark.lake.statements import CAUSES
from socialads_spark.report.page import render
from socialads_spark.report.spreadsheet import workbook
from socialads_spark.reviewing.comparing import RATIOS, differences
from socialads_spark.reviewing.periods import decimals_of
from socialads_spark.reviewing.statements import Statements, grouped_by

MOMENTS = 61  # at which the billing so far is drawn


def render_statements(statements: Statements) -> str:
    lines = [_line(row, statements) for row in statements.ads]
    starts = (line["start"] for line in lines if line["start"] and line["start"] < statements.now)
    first = statements.since or min(starts, default=statements.now - timedelta(days=30))
    groups = grouped_by(lines, "group_name", "currency").values()
    pairs = zip(statements.groups or statements.totals, groups, strict=True)  # in one order
    sheets = [_sheet(statements, total, [lines[n] for n in ads]) for total, ads in pairs]
    pictures = [_picture(statements, total, first) for total in statements.totals]
    words = {"period": period_of(statements), "comparison": comparison(statements), "money": money}
    return render("statements.html", review=statements, sheets=sheets, pictures=pictures, **words)


def money(amount: float, currency: str | None) -> str:
    return f"{amount:z,.{decimals_of(currency)}f}"


def period_of(statements: Statements) -> str:
    """Name the first and the last day of the period."""
    last = _last_day(statements.now)
    return f"{_first_day(statements.since)} to {last}" if statements.since else f"Up to {last}"


def comparison(statements: Statements) -> str | None:
    """Say whether two groups differ by more than a random split would explain."""
    groups = statements.groups
    if len(groups) != 2 or len(statements.totals) > 1 or min(g["ads"] for g in groups) < 2:
        return None
    if found := " and ".join(RATIOS[name] for name in differences(*groups)):
        return f"If their ads were split at random, the two groups really differ in {found}."
    return "The two groups differ by no more than chance would explain."


def _first_day(start: datetime) -> str:
    is_midnight = _eve(start) != start.date()  # not by its hour, as a day may begin at 01:00
    return f"{start.day} {start:%B %Y}" + ("" if is_midnight else f" {start:%H:%M %Z}")


def _last_day(end: datetime) -> str:
    """A span that ends at midnight has nothing of the day that then begins."""
    return f"{day.day} {day:%B %Y}" if (day := _eve(end)) != end.date() else _first_day(end)


def _eve(moment: datetime) -> date:
    return datetime.fromtimestamp(moment.timestamp() - 0.001, moment.tzinfo).date()


def _line(row: Statement, statements: Statements) -> Statement:
    """Return an ad's statement with its terms, and with whole counts that add up."""
    terms, zone, since = json.loads(row["terms"]), statements.now.tzinfo, statements.since
    dates = terms["start"], terms["end"]
    start, end = (text and datetime.fromisoformat(text).astimezone(zone) for text in dates)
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
        "is_past": end and since and end.timestamp() <= since.timestamp(),
        "price": price,
        "price_text": f"{whole}.{fraction}".rstrip("."),
        "per": "engagement" if terms["cpm"] is None else "1,000 impressions",
        "delivered": round(row["billed"] + row["given_away"] + row["credits"], 6),
    }


def _sheet(statements: Statements, total: Statement, lines: list[Statement]) -> dict[str, Any]:
    """An ad that ended before the period, and has nothing in it, is left out."""
    figures = ("impressions", "engagements", "billed", "given_away", "credits")
    lines = [line for line in lines if not line["is_past"] or any(line[name] for name in figures)]
    summed = (*CAUSES, "delivered", "billed_to_date")
    total = total | {name: math.fsum(line[name] for line in lines) for name in summed}
    name = (total["group_name"] or f"No {statements.by}") if statements.by else "All ads"
    file = workbook(name, period_of(statements), lines, total)
    return {"name": name, "total": total, "ads": lines, "xlsx": base64.b64encode(file).decode()}


def _picture(statements: Statements, total: Statement, first: datetime) -> dict[str, Any]:
    """Return the line of one currency's billing within the period, in a square of side 1."""
    moments = np.linspace(first.timestamp(), statements.now.timestamp(), MOMENTS)
    billed = np.zeros(MOMENTS)
    for row, postings in zip(statements.ads, statements.postings, strict=True):
        if row["currency"] == total["currency"]:
            billed += entered_by(postings, moments, "billed")
    billed -= billed[0] if statements.since else 0
    low, high = min(billed.min(), 0), max(billed.max(), 0)
    points = zip(np.linspace(0, 1, MOMENTS), (high - billed) / (high - low or 1), strict=True)
    line = " ".join(f"{x:.3f},{y if high > low else 1:.3f}" for x, y in points)
    return {"total": total, "line": line, "days": (_first_day(first), _last_day(statements.now))}
