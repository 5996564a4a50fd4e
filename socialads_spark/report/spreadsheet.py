"""One statement as a workbook. Text is written as text, so no id becomes a date or a formula."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import xlsxwriter

from socialads_spark.reviewing.periods import decimals_of

_TERMS = {"Budget": "budget", "Daily budget": "daily_budget", "Group budget": "group_budget"}
_COUNTS = {
    "Impressions": "impressions",
    "Engagements": "engagements",
    "Engagements from the ad": "paid",
    "Engagements through friends": "earned",
    "Organic engagements": "organic",
}
_MONEY = {
    "Delivered": "delivered",
    "Given away": "given_away",
    "Credits": "credits",
    "Billed": "billed",
    "Of which adjustment": "adjustment",
    "Billed to date": "billed_to_date",
}


def workbook(
    name: str, period: str, lines: Sequence[Mapping[str, Any]], total: Mapping[str, Any]
) -> bytes:
    """Each row names the advertiser and the period, so that rows can be pasted together."""
    texts = ["Statement for", "Period", "Currency", "Ad", "First day", "Last day", "Budget group"]
    headings = [*texts, "Price", "Per", *_TERMS, *_COUNTS, *_MONEY]
    common, figures = [name, period, total["currency"]], [*_COUNTS.values(), *_MONEY.values()]
    rows = [
        [
            *common,
            *(line["ad_id"], line["first_day"], line["last_day"], line["terms"]["budget_group"]),
            *(line["price"], line["per"]),
            *(line["terms"][term] for term in _TERMS.values()),
            *(line[figure] for figure in figures),
        ]
        for line in lines
    ]
    blanks = [None] * (len(headings) - len(common) - len(figures) - 1)
    rows.append([*common, "Total", *blanks, *(round(total[figure], 6) for figure in figures)])
    with xlsxwriter.Workbook(file := io.BytesIO(), {"in_memory": True}) as book:
        sheet, decimals = book.add_worksheet("Statement"), decimals_of(total["currency"])
        text = book.add_format({"num_format": "@"})
        money = book.add_format({"num_format": f"#,##0.{'0' * decimals}".rstrip(".")})
        sheet.write_row(0, 0, headings, book.add_format({"bold": True}))
        for number, row in enumerate(rows, 1):
            for place, (heading, cell) in enumerate(zip(headings, row, strict=True)):
                if isinstance(cell, str):
                    sheet.write_string(number, place, cell, text)
                elif cell is not None:
                    is_money = heading in _MONEY or heading in _TERMS
                    sheet.write_number(number, place, cell, money if is_money else None)
        sheet.freeze_panes(1, 0)
        sheet.autofit()
    return file.getvalue()
