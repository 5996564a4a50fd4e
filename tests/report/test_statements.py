"""A review's page in a real browser."""

import csv
import io
from pathlib import Path

import pyarrow as pa
import pytest

from socialads_spark import review
from socialads_spark.report.statements import render_statements
from tests.support.markets import ad, ads_of, day, events, loners, noon

MARKUP, FORMULA = "</script><img src=x>", '=HYPERLINK("x")'


@pytest.fixture
def reviewed():
    owners = {"007": MARKUP, FORMULA: MARKUP, "secret": "Rival Ltd"}
    ads = ads_of(*(ad(name, 4321.5, -3, -1, cpe=33.335, owner=own) for name, own in owners.items()))
    log = pa.concat_tables(
        events(name, range(41 + 50 * k), noon(-2)) for k, name in enumerate(owners)
    )
    return review(loners(200), ads, shown=log, engaged=log, now=day(0), by="owner")


def saved(page, button):
    with page.expect_download() as download:
        page.locator(".statement").first.get_by_role("button", name=button).click()
    return Path(download.value.path()).read_text(encoding="utf-8-sig")


def test_the_money_on_the_page_is_that_of_the_json(show, reviewed):
    page = show(render_statements(reviewed._statements))
    billed = [group["billed"] for group in reviewed["groups"]]
    assert page.locator(".figure").first.text_content() == f"{sum(billed):,.2f}"
    assert page.locator("tfoot td:nth-child(4)").all_text_contents() == [
        f"{own:,.2f}" for own in billed
    ]
    assert page.locator(".statement h2").all_text_contents() == [MARKUP, "Rival Ltd"]
    assert page.locator("img").count() == 0
    page.set_viewport_size({"width": 375, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


def test_a_statement_is_saved_or_printed_with_nothing_of_the_others(show, reviewed):
    page = show(render_statements(reviewed._statements))
    alone = saved(page, "Save as a page")
    assert "007" in alone and "&lt;img" in alone
    assert not any(text in alone for text in ("Rival", "secret", "<script", "<img", "<button"))
    page.evaluate("window.print = () => {}")
    page.locator(".statement").first.get_by_role("button", name="Print").click()
    page.emulate_media(media="print")
    printed = page.locator("body").inner_text()
    assert "007" in printed and "Rival" not in printed and "Billed so far" not in printed


def test_text_stays_text_in_a_spreadsheet(show, reviewed):
    page = show(render_statements(reviewed._statements))
    rows = list(csv.DictReader(io.StringIO(saved(page, "Save for a spreadsheet"))))
    assert [row["Ad"] for row in rows] == ["'007", f"'{FORMULA}"]
    assert [float(row["Billed"]) for row in rows] == [ad["billed"] for ad in reviewed["ads"][:2]]
