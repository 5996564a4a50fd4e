"""A review's page in a real browser."""

import io
from pathlib import Path

import openpyxl
import pyarrow as pa
import pypdf
import pytest

from socialads_spark import review
from socialads_spark.report.statements import render_statements
from tests.support.markets import ad, ads_of, day, events, loners, noon

MARKUP, FORMULA = "</script><img src=x>", '=HYPERLINK("x")'
OWNERS = {"4711": MARKUP, "Mar-26": MARKUP, FORMULA: MARKUP, "secret": "Rival Ltd"}


def reviewed(owners=OWNERS, **terms):
    terms = {"cpe": 33.335, "daily_budget": 2000.0, "currency": "EUR"} | terms
    ads = ads_of(*(ad(name, 4321.5, -9, -1, owner=by, **terms) for name, by in owners.items()))
    log = pa.concat_tables(
        events(name, range(41 + 50 * (k % 4)), noon(-2)) for k, name in enumerate(owners)
    )
    period = {"since": day(-6), "now": day(0), "zone": "Europe/Berlin"}
    return review(loners(200), ads, shown=log, engaged=log, by="owner", **period)


def saved(page, button):
    with page.expect_download() as download:
        page.locator(".statement").first.get_by_role("button", name=button).click()
    return Path(download.value.path()).read_bytes()


def printed(page):
    return [sheet.extract_text() for sheet in pypdf.PdfReader(io.BytesIO(page.pdf())).pages]


def test_a_statement_has_its_period_its_terms_and_totals_that_add_up(show):
    found = reviewed()
    page = show(render_statements(found._statements))
    billed = [f"{group['billed']:,.2f} EUR" for group in found["groups"]]
    assert page.locator(".statement .figure").all_text_contents() == billed
    assert page.locator(".statement h2").all_text_contents() == [MARKUP, "Rival Ltd"]
    assert page.locator("img").count() == 0
    statement = page.locator(".statement").first
    text = statement.inner_text()
    for part in ("1 April 2026 to 6 April 2026", "33.335 per engagement", "2,000.00 a day"):
        assert part in text
    assert "29 March 2026 to 6 April 2026" in text and "would have had anyway" in text
    for table in (".bill", ".counts"):
        *rows, total = (
            [
                float(cell.split("\n")[0].replace(",", ""))
                for cell in row.locator(".number").all_inner_texts()
            ]
            for row in statement.locator(f"{table} > tbody > tr").all()
        )
        assert total == pytest.approx([sum(column) for column in zip(*rows, strict=True)])
    assert total[1] == sum(total[2:])
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    amount = statement.locator(".bill .total .number").first.bounding_box()
    assert amount["x"] + amount["width"] <= 360


def test_every_printed_page_names_the_advertiser_and_none_has_another(show):
    owners = {f"shoes {k}": "Acme" for k in range(40)} | {"secret": "Rival Ltd"}
    page = show(render_statements(reviewed(owners)._statements))
    (unchosen,) = printed(page)
    assert "Acme" not in unchosen and "Rival" not in unchosen
    page.evaluate("window.print = () => {}")
    page.locator(".statement").first.get_by_role("button", name="Print").click()
    for _ in range(2):  # also once the browser has said that printing is over
        sheets = printed(page)
        assert len(sheets) > 2 and all("Acme" in text and "Rival" not in text for text in sheets)


def test_a_statement_is_saved_with_nothing_of_the_others(show):
    alone = saved(show(render_statements(reviewed()._statements)), "Save as a page").decode()
    assert "4711" in alone and "&lt;img" in alone
    assert not any(text in alone for text in ("Rival", "secret", "<script", "<img", "<button"))


def test_text_stays_text_in_a_spreadsheet(show):
    found = reviewed(currency="JPY")
    file = saved(show(render_statements(found._statements)), "Save for a spreadsheet")
    headings, *cells = openpyxl.load_workbook(io.BytesIO(file)).active.rows
    rows = [{name.value: cell for name, cell in zip(headings, row, strict=True)} for row in cells]
    assert [row["Ad"].value for row in rows] == ["4711", FORMULA, "Mar-26", "Total"]
    assert {cell.data_type for row in cells for cell in row} == {"s", "n"}
    assert [row["Billed"].value for row in rows] == [1367, 2000, 2000, 5367]
    assert {(row["Statement for"].value, row["Period"].value) for row in rows} == {
        (MARKUP, "1 April 2026 to 6 April 2026")
    }
