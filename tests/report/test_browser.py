from itertools import pairwise

import pyarrow as pa
import pytest
from playwright.sync_api import expect

from socialads_spark.report.page import notebook_html, render_page
from socialads_spark.status import REMEDIES, Status
from tests.support.fabricated import fabricated_ad, fabricated_ads, fabricated_run

BIG_USER = 2**53 + 1
MARKUP = "</script><em>\"a\" &lt; 'b'</em><img src=x><!-- {{ 1 }}"
CHART_MARKUP = ["<b>a</b><br>&amp;", "%{x} $y$ <extra>z", "</script><em>", "<a href='x'>y</a>"]


def texts(page, selector):
    return page.locator(selector).all_text_contents()


def rows(page, table):
    return [row.split("\t") for row in page.locator(f"#{table} tbody tr").all_inner_texts()]


def traces(page, chart):
    return page.evaluate("id => document.getElementById(id).data", chart)


def boxes(page, selector):
    return page.locator(selector).evaluate_all(
        "nodes => nodes.map(node => node.getBoundingClientRect().toJSON())"
    )


def hover_over(page, selector):
    """Point at the right-hand top corner of a mark, which is where a gain curve ends."""
    page.locator(selector).first.evaluate("node => node.scrollIntoView({block: 'center'})")
    box = boxes(page, selector)[0]
    page.mouse.move(box["right"] - 2, box["top"] + 2)


def test_charts_and_tables_show_the_runs_numbers(show):
    ads = [
        fabricated_ad("007", 100, 2, [30, 15, 5], users=[1, BIG_USER, 3]),
        fabricated_ad("7", 400, 10, [16, 4], users=[BIG_USER, 4], status=Status.OUT_OF_ATTENTION),
    ]
    run = fabricated_run(
        ads, attention_cost=20, proven_share=0.699, settings={"attention": 2, "max_seeds": 5}
    )
    page = show(render_page(run))

    assert texts(page, ".figure") == ["300.00", "40.00%", "1", "5", "20.00", "69%"]
    assert texts(page, "#value .ytick") == ["007", "7"]
    assert texts(page, "#value .y2tick") == ["100.0%", "50.0%"]
    value, likely, budget = (trace["x"] for trace in traces(page, "value")[:3])
    assert (value, likely, budget) == ([1, 0.5], [0.8, 1.25, None, 0.4, 0.625, None], [1, 1])
    first, second = boxes(page, "#value .bars .point")
    assert first["width"] == pytest.approx(2 * second["width"], abs=2)

    assert [curve["y"] for curve in traces(page, "gains")] == [[0, 30, 45, 50], [0, 16, 20]]
    assert texts(page, "#load .bartext") == ["3", "1"]
    assert texts(page, "#bound .bartext") == ["280.00", "400.00", "500.00"]
    expect(page.locator("#attention")).to_contain_text("5 seeds against a limit of 5.")
    expect(page.locator("#attention")).to_contain_text("75,875 of 75,879 users are shown no ad")
    expect(page.locator("#proof")).to_contain_text("69% of the best possible (99.9% confidence)")

    assert rows(page, "top-seeds")[0] == ["7", "1", "16.00", "160.00"]
    assert rows(page, "ads")[1][:6] == ["7", "400.00", "10", "2", "200.00", "0.60"]
    assert texts(page, "#ads small") == [REMEDIES[Status.OUT_OF_ATTENTION]]
    assert rows(page, "settings") == [["attention", "2"], ["max-seeds", "5"]]
    assert rows(page, "timings")[0] == ["read", "1.24 s"]
    expect(page.locator("#inputs")).to_contain_text("lake/edges delta version: 3 · rows: 508,837")


def test_markup_stays_text(show):
    ads = [
        fabricated_ad(ad_id, gains=[50 - 10 * index], users=[MARKUP])
        for index, ad_id in enumerate(CHART_MARKUP)
    ]
    run = fabricated_run(
        ads,
        pa.string(),
        run_id=MARKUP,
        warnings=[MARKUP, "right\u202eleft"],
        broken_limits=[MARKUP],
        settings={"nested": {MARKUP: MARKUP}},
        inputs={"edges": {"source": MARKUP}},
    )
    page = show(render_page(run))

    assert page.locator("em, img, main a:not(.modebar-btn)").count() == 0
    assert page.title() == f"Ad allocation {MARKUP}"
    assert texts(page, "li") == [MARKUP, MARKUP, r"right\u202eleft"]
    assert rows(page, "top-seeds")[0][0] in run.ad_results["ad_id"].to_pylist()
    assert rows(page, "settings") == [["nested", f"{MARKUP}: {MARKUP}"]]
    for labels in (
        "#value .ytick",
        "#gains .legendtext",
        "#ads .id",
        "#curve-of option:not(:first-child)",
    ):
        assert texts(page, labels) == CHART_MARKUP
    for index, ad_id in enumerate(CHART_MARKUP[:2]):
        hover_over(page, f"#value .bars .point >> nth={index}")
        expect(page.locator("#value .hovertext")).to_contain_text(f"{ad_id}Budget 100.00")
        hover_over(page, f"#gains .scatterlayer .js-line >> nth={index}")
        expect(page.locator("#gains .hovertext")).to_contain_text(f"{ad_id}Seeds: 1")


def test_a_hundred_ads_stay_readable(show):
    ads = fabricated_ads(100)
    ads[0]["ad_id"] = "spring-" + "very-" * 40 + "long-variant-a"
    page = show(render_page(fabricated_run(ads)))

    (chart,) = boxes(page, "#value")
    for side in ("ytick", "y2tick"):
        labels = boxes(page, f"#value .{side} text")
        assert len(labels) == 100
        assert all(above["bottom"] <= below["top"] for above, below in pairwise(labels))
        assert all(chart["left"] <= box["left"] < box["right"] <= chart["right"] for box in labels)
    assert texts(page, "#value .ytick")[0] == "spring-very-v…ng-variant-a"
    assert page.evaluate("document.documentElement.scrollWidth") <= 1200

    curves = page.locator("#gains .scatterlayer .js-line")
    expect(curves).to_have_count(100)
    page.select_option("#curve-of", label="campaign-042")
    expect(curves).to_have_count(1)
    assert [line["name"] for line in traces(page, "gains") if line["visible"]] == ["campaign-042"]


def test_no_seeds_and_no_budget(show):
    ads = [fabricated_ad("idle", budget=0, gains=[])]
    page = show(render_page(fabricated_run(ads, settings={"max_seeds": 0})))

    assert texts(page, ".figure") == ["0.00", "n/a", "1", "0", "100%"]
    assert texts(page, "#value .ytick") == ["idle"]
    assert texts(page, ".empty") == ["No user is shown an ad."] * 2 + ["Every budget is zero."]


def test_a_notebook_shows_the_page_but_is_out_of_its_reach(show):
    page = show(notebook_html(render_page(fabricated_run([fabricated_ad("only")], run_id=MARKUP))))
    frame = page.frames[-1]

    assert texts(frame, "header b") == [MARKUP]
    assert texts(frame, "#value .ytick") == ["only"]
    assert page.locator("body > *").count() == 1
    reach = "() => { try { return parent.document.title } catch (error) { return error.name } }"
    assert frame.evaluate(reach) == "SecurityError"


def test_one_large_budget_hides_no_other_ad_and_each_has_its_top_seeds(show):
    ads = [
        fabricated_ad("huge", 1e7, 1, [1e6 - k for k in range(12)], users=range(12)),
        fabricated_ad("small", 10, 1, [6, 3], users=[70, 71]),
    ]
    page = show(render_page(fabricated_run(ads)))
    assert min(box["width"] for box in boxes(page, "#value .bars .point")) > 300
    shown = "#top-seeds tbody tr:not([hidden]) td:nth-child(2)"
    assert texts(page, shown) == list(map(str, range(1, 11)))
    page.select_option("#seeds-of", label="small")
    assert texts(page, shown) == ["1", "2"]


def test_all_columns_stay_in_view_beside_a_long_id(show):
    figures = {"expected_miss": 123_456.0, "expected_billing": 1_234_567.0, "spent": 0.0}
    short = {"status": Status.OUT_OF_ATTENTION, **figures}
    ads = [fabricated_ad("spring_" * 30, 2e6, gains=[654_321.0], **short)]
    page = show(render_page(fabricated_run(ads, **figures)), 1280)
    table, frame = boxes(page, "#ads")[0], boxes(page, "section:has(#ads)")[0]
    assert table["right"] <= frame["right"] <= 1280
