"""A played market in words, and as a page."""

from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from socialads_spark.play.standings import RUNAWAY, Standings
from socialads_spark.report import charts, wording
from socialads_spark.report.page import template
from socialads_spark.report.verdicts import label, notes, range_text, verdicts


class Outcomes(NamedTuple):
    """What one ad was delivered under one planner, in shares of its budget."""

    low: float  # the 5th percentile of the plays
    middle: float
    high: float


def render_standings(standings: Standings) -> str:
    summary = standings.summary()
    rows = [
        row | {"label": label(row), "range": range_text(row), "colour": colour}
        for row, colour in zip(summary["planners"], cycle(charts.CURVE_COLOURS))
    ]
    moments = [moment.replace(tzinfo=None).isoformat() for moment in standings.moments]

    def lines(figure: str) -> list[charts.Line]:
        pairs = zip(rows, standings.planners, strict=True)
        return [
            charts.Line(row["label"], row["colour"], getattr(own, figure).tolist())
            for row, own in pairs
        ]

    pace = charts.Line("Even pace", charts.MUTED, standings.pace.tolist(), is_dashed=True)
    figures = {
        "billing": charts.money_over_time(moments, [pace, *lines("billed_by")]),
        "given-away": charts.money_over_time(moments, lines("given_away_by")),
    }
    return template("standings.html").render(
        standings=standings,
        plays=len(standings.planners[0].values),
        budget=summary["budget"],
        rows=rows,
        verdicts=verdicts(summary),
        notes=notes(standings),
        ads=_ads(standings),
        widest=RUNAWAY,
        figures=figures,
        wording=wording,
        plotly_js=Markup(get_plotlyjs()),
    )


def _ads(standings: Standings) -> list[dict[str, Any]]:
    """Return the ads that have a budget, first those that the first planner misses by most."""
    budgets, ads = standings.budgets, []
    misses = np.abs(standings.planners[0].values - standings.planners[0].budgets).mean(axis=0)
    for ad in np.argsort(-misses, kind="stable"):
        if budgets[ad]:
            shares = [own.values[:, ad] / budgets[ad] for own in standings.planners]
            outcomes = [Outcomes(*np.quantile(own, (0.05, 0.5, 0.95))) for own in shares]
            ads.append({"ad_id": standings.ad_ids[ad], "budget": budgets[ad], "outcomes": outcomes})
    return ads
