"""A review as one HTML page: all ads at a glance, and a statement for each group."""

from typing import Any

import numpy as np

from socialads_spark.campaign.ads import grouped
from socialads_spark.report import wording
from socialads_spark.report.page import template
from socialads_spark.reviewing.statements import Statements

WIDTH, HEIGHT = 600, 90  # of a picture, in its own units


def render_statements(statements: Statements) -> str:
    def sheet(name: str, total: dict[str, Any], members: list[int]) -> dict[str, Any]:
        billed = statements.billed_by[members].sum(axis=0)
        heights = HEIGHT * (1 - billed / (billed.max() or 1))
        points = zip(np.linspace(0, WIDTH, len(billed)), heights, strict=True)
        return {
            "name": name,
            "total": total,
            "ads": [statements.ads[ad] for ad in members],
            "line": " ".join(f"{x:.0f},{y:.1f}" for x, y in points),
        }

    everyone = sheet("All ads", statements.total, list(range(len(statements.ads))))
    members = grouped([ad["group_name"] or "" for ad in statements.ads])
    sheets = [
        sheet(own["group_name"] or f"No {statements.by}", own, members[own["group_name"] or ""])
        for own in statements.groups
    ]
    return template("statements.html").render(
        review=statements,
        everyone=everyone,
        sheets=sheets or [everyone],
        size=(WIDTH, HEIGHT),
        wording=wording,
        figures={},
        plotly_js="",
    )
