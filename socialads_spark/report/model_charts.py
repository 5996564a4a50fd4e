"""The figures of a model's page, as the plain data that plotly.js draws."""

import math
from collections.abc import Callable
from typing import Any

from socialads_spark.report.charts import (
    AMBER,
    BLUE,
    INK,
    LIGHT_BLUE,
    MUTED,
    PALE,
    Figure,
    _figure,
    _number_axis,
    _row_axis,
)

COLOURS = (BLUE, MUTED, AMBER, "#1b9e77")  # in the order of the models
_SIZE_KEYS = ("predicted", "observed", "items")


def calibration(models: list[dict[str, Any]]) -> Figure:
    """Both axes are logarithmic, so groups with no success or no forecast are left out."""
    groups = [
        [point for point in model["calibration"] if min(point["observed"], point["forecast"]) > 0]
        for model in models
    ]
    curves = [
        {
            "type": "scatter",
            "name": model["model"].capitalize(),
            "mode": "lines+markers",
            "x": [point["forecast"] for point in points],
            "y": [point["observed"] for point in points],
            "customdata": [point["trials"] for point in points],
            "line": {"color": colour, "width": 3 if colour == BLUE else 1},
            "marker": {"size": 9 if colour == BLUE else 6},
            "hovertemplate": "Forecast %{x:.2%}<br>Observed %{y:.2%}<br>%{customdata:,} trials",
        }
        for model, points, colour in zip(models, groups, COLOURS, strict=True)
    ]
    shares = [share for curve in curves for share in (*curve["x"], *curve["y"])]
    ends = [min(shares, default=0.01), max(shares, default=1)]
    logarithmic = {"type": "log", "tickformat": ".2~p", "dtick": "D2"}
    return _figure(
        [_diagonal(ends), *curves[::-1]],
        height=440,
        showlegend=True,
        legend={"traceorder": "reversed", "orientation": "h", "y": 1.02, "yanchor": "bottom"},
        xaxis=_number_axis("Forecast chance", **logarithmic | {"dtick": 1}),
        yaxis=_number_axis("Share that succeeded", **logarithmic),
    )


def reach(test: dict[str, Any]) -> Figure:
    values = [test["observed_reach"], *(model["reach"] for model in test["models"])]
    bars = {
        "type": "bar",
        "orientation": "h",
        "x": values,
        "y": list(range(len(values))),
        "width": 0.62,
        "marker": {"color": [INK, *COLOURS]},
        "text": [f"{value:,.0f}" for value in values],
        "hoverinfo": "skip",
    }
    names = ["Observed", *(model["model"].capitalize() for model in test["models"])]
    axis = _number_axis("Users who act after a friend", fixedrange=True)
    return _figure([bars], height=240, xaxis=axis, yaxis=_row_axis(names))


def sizes(points: list[dict[str, Any]]) -> Figure:
    """Plot observed against predicted sizes. Both axes show ln(1 + size), so that 0 has a place."""
    groups = [
        (name, colour, [point for point in points if point["inside"] == is_inside])
        for name, colour, is_inside in (("Inside its range", BLUE, True), ("Outside", AMBER, False))
    ]
    dots = [
        {
            "type": "scatter",
            "name": name,
            "mode": "markers",
            "cliponaxis": False,
            "x": [math.log1p(point["predicted"]) for point in group],
            "y": [math.log1p(point["observed"]) for point in group],
            "customdata": [[point[key] for key in _SIZE_KEYS] for point in group],
            "marker": {
                "color": colour,
                "opacity": 0.7,
                "size": [7 + 3 * math.log(point["items"]) for point in group],
            },
            "hovertemplate": "Predicted %{customdata[0]:,.1f}<br>Observed %{customdata[1]:,.1f}"
            "<br>Posts: %{customdata[2]:,}",
        }
        for name, colour, group in groups
    ]
    ticks = [0, *(step * 10**power for power in range(10) for step in (1, 3))]
    scale = {
        "tickvals": [math.log1p(tick) for tick in ticks],
        "ticktext": [f"{tick:,}" for tick in ticks],
    }
    largest = max(point["predicted"] for point in points)
    return _figure(
        [_diagonal([0, math.log1p(max(largest, 1))]), *dots],
        height=440,
        showlegend=True,
        legend={"orientation": "h", "y": 1.02, "yanchor": "bottom"},
        xaxis=_number_axis("Predicted size", **scale),
        yaxis=_number_axis("Observed size", **scale),
    )


def _diagonal(ends: list[float]) -> dict[str, Any]:
    return {
        "type": "scatter",
        "name": "Perfect",
        "mode": "lines",
        "x": ends,
        "y": ends,
        "line": {"color": PALE, "dash": "dash"},
        "hoverinfo": "skip",
    }


def delays(steps: list[dict[str, float]], span: Callable[[float], str]) -> Figure:
    bars = {
        "type": "bar",
        "x": [span(step["seconds"]) if step["seconds"] else "tie" for step in steps],
        "y": [step["share"] for step in steps],
        "marker": {"color": LIGHT_BLUE},
        "hovertemplate": "%{y:.1%} within %{x}<extra></extra>",
    }
    return _figure(
        [bars],
        height=200,
        xaxis=_number_axis("Time since the friend's action", type="category", showgrid=False),
        yaxis=_number_axis("Responses so far", tickformat=".0%", fixedrange=True),
    )
