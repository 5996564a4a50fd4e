"""A model's page, and its figures as the plain data that plotly.js draws."""

import math
from typing import Any

from socialads_spark.lake.model import Summary
from socialads_spark.report import charts, model, page
from socialads_spark.report.charts import AMBER, BLUE, Figure, Trace, axis, figure, line
from socialads_spark.report.wording import span

COLOURS = (BLUE, charts.MUTED, AMBER, charts.GREEN)  # in the order of the models
LEGEND = {"traceorder": "reversed", "orientation": "h", "y": 1.02, "yanchor": "bottom"}


def render_model(summary: Summary) -> str:
    if "format_version" not in summary:
        summary = page.anonymous(summary, "--json", warnings="warning")
    figures = _figures(summary) if "backtest" in summary else {}
    return page.render("model.html", figures, model=summary, text=model)


def _figures(summary: Summary) -> dict[str, Figure]:
    test, figures = summary["backtest"], {"delays": _delays(summary["delays"])}
    models = {scores["model"].capitalize(): scores for scores in test["models"]}
    if test["successes"]:
        figures["calibration"] = _calibration(models)
    if test["observed_reach"]:
        bars = {"Observed": (test["observed_reach"], charts.INK)}
        for name, colour in zip(models, COLOURS, strict=True):
            bars[name] = models[name]["reach"], colour
        figures["reach"] = charts.named_bars("Users who act after a friend", bars, decimals=0)
    if test.get("sizes"):
        figures["sizes"] = _sizes(test["sizes"]["points"])
    return figures


def _calibration(models: dict[str, Summary]) -> Figure:
    """Both axes are logarithmic, so groups with no success or no forecast are left out."""
    curves, hover = [], "Forecast %{x:.2%}<br>Observed %{y:.2%}<br>%{customdata:,} trials"
    for name, colour in zip(models, COLOURS, strict=True):
        points = [p for p in models[name]["calibration"] if min(p["observed"], p["forecast"]) > 0]
        x, y, trials = ([p[key] for p in points] for key in ("forecast", "observed", "trials"))
        curve = line(name, x, y, colour, hover, width=3 if colour == BLUE else 1)
        curves.append(curve | {"mode": "lines+markers", "customdata": trials})
    shares = [share for curve in curves for share in (*curve["x"], *curve["y"])]
    traces = [_diagonal(min(shares, default=0.01), max(shares, default=1)), *curves[::-1]]
    forecast = axis("Forecast chance", type="log", tickformat=".2~p", dtick=1)
    observed = axis("Share that succeeded", type="log", tickformat=".2~p", dtick="D2")
    return figure(traces, 440, forecast, observed, showlegend=True, legend=LEGEND)


def _sizes(points: list[dict[str, Any]]) -> Figure:
    """Plot observed against predicted sizes. Both axes show ln(1 + size), so that 0 has a place."""
    traces = [_diagonal(0, math.log1p(max(1, *(point["predicted"] for point in points))))]
    hover = "Predicted %{customdata[0]:,.1f}<br>Observed %{customdata[1]:,.1f}"
    for name, colour, is_inside in (("Outside", AMBER, False), ("Inside its range", BLUE, True)):
        group = [point for point in points if point["inside"] == is_inside]
        dots = [(point["predicted"], point["observed"], point["items"]) for point in group]
        x, y = ([math.log1p(dot[k]) for dot in dots] for k in (0, 1))
        marker = {"opacity": 0.7, "size": [7 + 3 * math.log(posts) for *_, posts in dots]}
        trace = line(name, x, y, colour, hover + "<br>Posts: %{customdata[2]:,}")
        traces.append(trace | {"mode": "markers", "marker": marker, "customdata": dots})
    ticks = [0, *(step * 10**power for power in range(10) for step in (1, 3))]
    scale = {"tickvals": list(map(math.log1p, ticks)), "ticktext": [f"{t:,}" for t in ticks]}
    axes = axis("Predicted size", **scale), axis("Observed size", **scale)
    return figure(traces, 440, *axes, showlegend=True, legend=LEGEND)


def _diagonal(low: float, high: float) -> Trace:
    return line("Perfect", [low, high], [low, high], charts.PALE, dash="dash")


def _delays(steps: list[dict[str, float]]) -> Figure:
    spans = [span(step["seconds"]) if step["seconds"] else "tie" for step in steps]
    bars = charts.columns(spans, [step["share"] for step in steps], "%{y:.1%} within %{x}")
    since = axis("Time since the friend's action", type="category", showgrid=False)
    return figure([bars], 200, since, axis("Responses so far", tickformat=".0%", fixedrange=True))
