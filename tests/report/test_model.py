"""A model's page in a real browser."""

import pytest

from socialads_spark import demo_tables, learn
from socialads_spark.report.model_page import render_model
from tests.support.pages import is_on_first_screen, words


@pytest.fixture(scope="module")
def reversed_model():
    history = demo_tables(history=True)
    return learn(**history, direction="follows").summary


def test_a_model_whose_edges_are_reversed_is_not_to_be_used(screen, reversed_model):
    page = screen(render_model(reversed_model))
    heading, reason = page.locator("#verdict h2"), page.locator("#findings li").first
    assert words(heading) == "Do not use this model" and is_on_first_screen(reason)
    assert "Try --direction influences" in words(reason)
    assert page.locator("#calibration .scatterlayer .trace").count() > 1


@pytest.mark.parametrize(
    ("kinds", "heading"),
    [
        ([], "This model can be trusted"),
        (["narrow"], "This model can be used, with care"),
        (["narrow", "weak"], "Do not rely on this model before a trial"),
        (["weak", "outsiders"], "Do not use this model"),
    ],
)
def test_the_heading_follows_the_gravest_finding(show, reversed_model, kinds, heading):
    findings = [{"kind": kind, "text": kind} for kind in kinds]
    rest = {key: part for key, part in reversed_model.items() if key != "backtest"}
    assert (
        words(show(render_model(rest | {"findings": findings})).locator("#verdict h2")) == heading
    )
