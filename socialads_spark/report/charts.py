"""The page's figures, as the plain data that plotly.js draws."""

import html
from itertools import cycle
from typing import Any, NamedTuple

from socialads_spark.report import wording
from socialads_spark.report.seeds import GainCurve
from socialads_spark.report.wording import amount
from socialads_spark.status import REMEDIES

Figure = dict[str, Any]

INK, MUTED, GRID, PALE = "#1c2733", "#5b6876", "#e8ecf1", "#c5ced9"
BLUE, LIGHT_BLUE, AMBER = "#2f6fc4", "#8fb8ec", "#f0b055"
CURVE_COLOURS = (
    *(BLUE, "#e08214", "#1b9e77", "#d1495b", "#7b5fc0"),
    *("#8c6239", "#d667b5", "#55626f", "#97a320", "#22b1cc"),
)
LONGEST_LABEL = 26
MOST_SHARE = 3.0  # of a budget, at which a bar is cut off


class Line(NamedTuple):
    name: str
    colour: str
    money: list[float]
    is_dashed: bool = False


def value_against_budget(ads: list[dict[str, Any]]) -> Figure:
    # Rows are numbers with labels, so that plotly never reads an id as a number or a date.
    rows = list(range(len(ads)))
    row_height = 34 if len(ads) <= 20 else 19

    def share(ad: dict[str, Any], column: str) -> float:
        """Each ad has its own scale, so that no large budget or runaway hides the others."""
        return min(
            ad[column] / ad["budget"] if ad["budget"] else MOST_SHARE * bool(ad[column]), MOST_SHARE
        )

    bars = {
        "type": "bar",
        "name": "value",
        "orientation": "h",
        "x": [share(ad, "value") for ad in ads],
        "y": rows,
        "width": 0.62,
        "marker": {"color": [AMBER if ad["status"] in REMEDIES else LIGHT_BLUE for ad in ads]},
        "hoverinfo": "skip",
    }
    # Not error bars: a rare, huge cascade can put the mean outside the likely range.
    ranges = {
        "type": "scatter",
        "name": "likely range",
        "mode": "lines",
        "x": [x for ad in ads for x in (share(ad, "value_p05"), share(ad, "value_p95"), None)],
        "y": [y for row in rows for y in (row, row, None)],
        "line": {"color": MUTED, "width": 2},
        "hoverinfo": "skip",
    }
    budgets = {
        "type": "scatter",
        "name": "budget",
        "mode": "markers",
        "x": [share(ad, "budget") for ad in ads],
        "y": rows,
        "marker": {
            "symbol": "line-ns",
            "size": row_height * 0.58,
            "line": {"color": INK, "width": 2.5},
        },
        "cliponaxis": False,
        "hovertext": [_ad_hover(ad) for ad in ads],
        "hoverinfo": "text",
    }
    shares = [wording.percent_of(ad["value"], ad["budget"]) for ad in ads]
    # A trace must use the second axis for plotly to draw its labels.
    share_anchor = {"type": "scatter", "yaxis": "y2"}
    return _figure(
        [bars, ranges, budgets, share_anchor],
        height=40 + row_height * len(ads),
        hovermode="y",
        xaxis=_number_axis("", side="top", tickformat=".0%"),
        yaxis=_row_axis([_label(ad["ad_id"]) for ad in ads]),
        yaxis2=_row_axis(shares) | {"overlaying": "y", "side": "right"},
    )


def gains(ads: list[dict[str, Any]], curves: list[GainCurve]) -> Figure:
    # Beyond a handful, colours cannot be told apart: hovering and the picker name the ads.
    few = len(ads) <= len(CURVE_COLOURS)
    colours = cycle(CURVE_COLOURS if few else ["rgba(47, 111, 196, 0.45)"])
    lines = [
        {
            "type": "scatter",
            "name": _label(ad["ad_id"]),
            "mode": "lines",
            "x": curve.seeds,
            "y": curve.engagements,
            "line": {"color": colour, "width": 2 if few else 1.5},
            "hovertemplate": f"<b>{_literal(ad['ad_id'])}</b><br>"
            "Seeds: %{x:,}<br>Engagements: %{y:,.1f}<extra></extra>",
        }
        for ad, curve, colour in zip(ads, curves, colours, strict=False)
    ]
    longest = max(curve.seeds[-1] for curve in curves)
    return _figure(
        lines,
        height=400,
        showlegend=few,
        xaxis=_count_axis("Seeds, in rank order", longest),
        yaxis=_number_axis("Expected engagements"),
    )


def attention_load(users_by_ads_shown: list[int]) -> Figure:
    most = len(users_by_ads_shown)
    bars = {
        "type": "bar",
        "x": list(range(1, most + 1)),
        "y": users_by_ads_shown,
        "width": 0.6,
        "marker": {"color": LIGHT_BLUE},
        "texttemplate": "%{y:,}" if most <= 8 else "",
        "textposition": "outside",
        "cliponaxis": False,
        "hovertemplate": "Ads shown: %{x}<br>Users: %{y:,}<extra></extra>",
    }
    return _figure(
        [bars],
        height=220,
        xaxis=_count_axis("Ads shown", most, showgrid=False, range=[0.4, max(most, 3) + 0.6]),
        yaxis=_count_axis("Users", max(users_by_ads_shown), fixedrange=True),
    )


def objective_against_bound(run: dict[str, Any]) -> Figure:
    utility = run["budget"] - run["expected_miss"] if run["objective"] == "risk" else run["utility"]
    heights = {
        "This run": (utility - run["attention_cost"], BLUE),
        "Upper bound": (run["upper_bound"], LIGHT_BLUE),
        "All budgets": (run["budget"], PALE),
    }
    known = {name: bar for name, bar in heights.items() if bar[0] is not None}
    values, colours = zip(*known.values(), strict=True)
    bars = {
        "type": "bar",
        "orientation": "h",
        "x": values,
        "y": list(range(len(known))),
        "width": 0.62,
        "marker": {"color": colours},
        "text": [amount(value) for value in values],
        "hoverinfo": "skip",
    }
    return _figure(
        [bars],
        height=220,
        xaxis=_number_axis("Utility less attention cost", fixedrange=True),
        yaxis=_row_axis(list(known)),
    )


def money_over_time(moments: list[str], lines: list[Line]) -> Figure:
    traces = [
        {
            "type": "scatter",
            "name": _literal(line.name),
            "mode": "lines",
            "x": moments,
            "y": line.money,
            "line": {
                "color": line.colour,
                "width": 2,
                "dash": "dash" if line.is_dashed else "solid",
            },
            "hovertemplate": f"{_literal(line.name)}: %{{y:,.2f}}<extra></extra>",
        }
        for line in lines
    ]
    return _figure(
        traces,
        height=320,
        hovermode="x unified",
        xaxis=_number_axis("", type="date", rangemode="normal"),
        yaxis=_number_axis(""),
    )


def _ad_hover(ad: dict[str, Any]) -> str:
    return (
        f"<b>{_literal(ad['ad_id'])}</b><br>Budget {amount(ad['budget'])}"
        f"<br>Value {amount(ad['value'])} ± {amount(ad['value_stderr'])}"
        f"<br>Likely {amount(ad['value_p05'])} to {amount(ad['value_p95'])}"
        f"<br>Status: {_literal(ad['status'])}"
    )


def _literal(text: str) -> str:
    """Plotly reads tags, entities, %{templates} and $TeX$ in every label."""
    escaped = html.escape(wording.visible(text), quote=False)
    return escaped.replace("%", "&#37;").replace("$", "&#36;")


def _label(ad_id: str) -> str:
    """Cut from the middle, since long ids tend to differ at one end or the other."""
    text, half = wording.visible(ad_id), LONGEST_LABEL // 2
    return _literal(text if len(text) <= LONGEST_LABEL else f"{text[:half]}…{text[1 - half :]}")


def _figure(traces: list[dict[str, Any]], **layout: Any) -> Figure:
    shared = {
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "margin": {"l": 10, "r": 16, "t": 24, "b": 16},
        "showlegend": False,
        "hovermode": "closest",
        "hoverlabel": {"bgcolor": "white", "bordercolor": PALE, "font": {"color": INK}},
    }
    return {"data": traces, "layout": shared | layout}


def _number_axis(title: str, **axis: Any) -> dict[str, Any]:
    return {
        "title": {"text": title, "font": {"size": 12, "color": MUTED}, "standoff": 10},
        "tickfont": {"color": MUTED},
        "ticklabelstandoff": 4,
        "gridcolor": GRID,
        "zerolinecolor": PALE,
        "rangemode": "tozero",
        "automargin": True,
    } | axis


def _count_axis(title: str, largest: int, **axis: Any) -> dict[str, Any]:
    """An axis with no tick at half a user."""
    return _number_axis(title, **axis) | ({"dtick": 1} if largest <= 10 else {})


def _row_axis(labels: list[str]) -> dict[str, Any]:
    return {
        "type": "linear",
        "tickvals": list(range(len(labels))),
        "ticktext": labels,
        "ticklabelstandoff": 8,
        "range": [len(labels) - 0.5, -0.5],
        "fixedrange": True,
        "showgrid": False,
        "zeroline": False,
        "automargin": True,
    }
