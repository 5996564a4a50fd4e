"""One statement as a workbook. Text is written as text, so no id becomes a date or a formula."""

import io

import xlsxwriter

from socialads_spark.campaign.billing.ledger import Statement
from socialads_spark.lake.statements import CAUSES
from socialads_spark.report.wording import heading
from socialads_spark.reviewing.periods import decimals_of

_TEXTS = ("ad", "first_day", "last_day", "budget_group")
_TERMS = ("budget", "daily_budget", "group_budget")
_COUNTS = ("impressions", "engagements", *CAUSES)
_MONEY = ("delivered", "given_away", "credits", "billed", "adjustment", "billed_to_date")


def workbook(name: str, period: str, lines: list[Statement], total: Statement) -> bytes:
    """Each row names the advertiser and the period, so that rows can be pasted together."""
    common = {"statement_for": name, "period": period, "currency": total["currency"]}
    columns = [*common, *_TEXTS, "price", "per", *_TERMS, *_COUNTS, *_MONEY]
    rows = [line | line["terms"] | {"ad": line["ad_id"]} for line in lines]
    rows.append({"ad": "Total"} | {key: round(total[key], 6) for key in _COUNTS + _MONEY})
    with xlsxwriter.Workbook(file := io.BytesIO(), {"in_memory": True}) as book:
        sheet, decimals = book.add_worksheet("Statement"), decimals_of(total["currency"])
        text = book.add_format({"num_format": "@"})
        money = book.add_format({"num_format": f"#,##0.{'0' * decimals}".rstrip(".")})
        sheet.write_row(0, 0, map(heading, columns), book.add_format({"bold": True}))
        for number, row in enumerate(rows, 1):
            for place, key in enumerate(columns):
                if isinstance(cell := common.get(key, row.get(key)), str):
                    sheet.write_string(number, place, cell, text)
                elif cell is not None:
                    style = money if key in _MONEY + _TERMS else None
                    sheet.write_number(number, place, cell, style)
        sheet.freeze_panes(1, 0)
        sheet.autofit()
    return file.getvalue()
