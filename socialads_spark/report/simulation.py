"""A played market as a page."""

from typing import Any

import numpy as np

from socialads_spark.campaign.billing.budgets import pools_of
from socialads_spark.play.options import OURS
from socialads_spark.play.results import RUNAWAY, ArmResult, Results
from socialads_spark.report import charts, page, verdicts

RUNNERS_UP = 2  # the settings after the best that have a colour. The others are drawn in grey


def render_simulation(results: Results) -> str:
    summary = results.summary()
    rows = verdicts.ranked(summary)
    featured = rows[: 1 + sum(row["planner"] != OURS for row in rows) + RUNNERS_UP]
    for row, colour in zip(featured, charts.COLOURS, strict=False):
        row["colour"] = colour
    moments = [moment.replace(tzinfo=None).isoformat() for moment in results.moments]

    def over_time(name: str, *traces: charts.Trace) -> charts.Figure:
        for row in reversed(rows):  # so that the best is drawn on top
            money = getattr(results.arms[row["place"]], name).mean(axis=0).tolist()
            label, colour = charts.literal(row["label"]), row.get("colour", charts.PALE)
            traces += (charts.line(label, moments, money, colour, label + ": %{y:,.2f}"),)
        return charts.figure(list(traces), 320, charts.axis(type="date"), charts.axis())

    pace = charts.line("Even pace", moments, results.pace.tolist(), charts.MUTED, dash="dash")
    featured = featured[: len(charts.COLOURS)]
    return page.render(
        "simulation.html",
        {"billing": over_time("billed_by", pace), "given-away": over_time("given_away_by")},
        results=results,
        budget=summary["budget"],
        rows=rows,
        featured=featured,
        verdicts=verdicts,
        ads=_ads(results, [results.arms[row["place"]] for row in featured]),
        widest=RUNAWAY,
    )


def _ads(results: Results, arms: list[ArmResult]) -> list[dict[str, Any]]:
    """List the ads, with each budget group before its ads, by how far the first arm misses."""

    def row(name: str, members: list[int], budget: float | None, group: str = "") -> dict[str, Any]:
        outcomes = [_outcome(arm, members) for arm in arms]
        return {"name": name, "budget": budget, "group": group, "outcomes": outcomes}

    excess, rows = arms[0].values - arms[0].budgets, []
    for pool in sorted(pools_of(results.ads), key=lambda p: -np.abs(excess[:, p].sum(1)).mean()):
        first, budget = results.ads[pool[0]], float(results.budgets[pool].sum())
        if group := first.budget_group:
            rows.append(row(f"Budget group {group}", pool, budget))
            rows += [row(results.ads[ad].id, [ad], None, group) for ad in pool]
        elif budget:
            rows.append(row(first.id, pool, budget))
    return rows


def _outcome(arm: ArmResult, ads: list[int]) -> dict[str, Any]:
    """Return the mean money, and the percentiles of the shares by which runaways are counted."""
    values, billed, budgets = (a[:, ads].sum(axis=1) for a in (arm.values, arm.billed, arm.budgets))
    shares = values[budgets > 0] / budgets[budgets > 0]
    percentiles = np.quantile(shares, (0.05, 0.5, 0.95)).tolist() if len(shares) else None
    return {"billed": billed.mean(), "given_away": (values - billed).mean(), "shares": percentiles}
