"""The pages' figures, as the plain data that plotly.js draws. `page.js` has their common style."""

import html
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

from socialads_spark.progress import visible
from socialads_spark.report.seeds import GainCurve
from socialads_spark.report.wording import amount, percent_of
from socialads_spark.status import REMEDIES

Figure = dict[str, Any]
Trace = dict[str, Any]
Axis = dict[str, Any]

INK, MUTED, PALE = "#1c2733", "#5b6876", "#c5ced9"
BLUE, LIGHT_BLUE, AMBER, GREEN = "#2f6fc4", "#8fb8ec", "#f0b055", "#1b9e77"
COLOURS = [BLUE, "#e08214", GREEN, "#d1495b", "#7b5fc0"]
COLOURS += ["#8c6239", "#d667b5", "#55626f", "#97a320", "#22b1cc"]
LONGEST_LABEL = 26
MOST_SHARE = 3.0  # of a budget, at which a bar is cut off


def figure(traces: list[Trace], height: int, x: Axis, y: Axis, **layout: Any) -> Figure:
    return {"data": traces, "layout": {"height": height, "xaxis": x, "yaxis": y, **layout}}


def axis(title: str = "", **settings: Any) -> Axis:
    return {"title": {"text": title}, **settings}


def line(
    name: str, x: Sequence[Any], y: Sequence[Any], colour: str, hover: str = "", **style: Any
) -> Trace:
    """`name` and `hover` are plotly's markup, in which a user's text must be `literal`."""
    trace = {"name": name, "mode": "lines", "x": x, "y": y, "line": {"color": colour, **style}}
    return trace | _hovering(hover)


def columns(x: Sequence[Any], y: Sequence[float], hover: str) -> Trace:
    return {"type": "bar", "x": x, "y": y, "marker": {"color": LIGHT_BLUE}, **_hovering(hover)}


def _bars(lengths: Sequence[float], colours: Sequence[str]) -> Trace:
    # Rows are numbers with labels, so that plotly never reads an id as a number or a date.
    rows = {"orientation": "h", "x": lengths, "y": list(range(len(lengths)))}
    return {"type": "bar", **rows, "marker": {"color": colours}, **_hovering("")}


def _hovering(hover: str) -> Trace:
    return {"hovertemplate": f"{hover}<extra></extra>"} if hover else {"hoverinfo": "skip"}


def named_bars(title: str, bars: Mapping[str, tuple[float, str]], decimals: int) -> Figure:
    """Draw a few amounts, each in its colour."""
    lengths, colours = zip(*bars.values(), strict=True)
    trace = _bars(lengths, colours) | {"text": [f"{size:z,.{decimals}f}" for size in lengths]}
    return figure([trace], 230, axis(title, fixedrange=True), _row_axis(list(bars)))


def value_against_budget(ads: list[dict[str, Any]]) -> Figure:
    rows, row_height = list(range(len(ads))), 34 if len(ads) <= 20 else 19

    def shares(column: str) -> list[float]:
        """Each ad has its own scale, so that no large budget or runaway hides the others."""
        return [min(ad[column] / (ad["budget"] or 1e-30), MOST_SHARE) for ad in ads]

    colours = [AMBER if ad["status"] in REMEDIES else LIGHT_BLUE for ad in ads]
    # Not error bars: a rare, huge cascade can put the mean outside the likely range.
    ends = zip(shares("value_p05"), shares("value_p95"), strict=True)
    x = [point for low, high in ends for point in (low, high, None)]
    ranges = line("likely range", x, [y for row in rows for y in (row, row, None)], MUTED)
    tick = {"symbol": "line-ns", "size": 0.58 * row_height, "line": {"color": INK, "width": 2.5}}
    budgets = line("budget", shares("budget"), rows, INK, "%{hovertext}")
    budgets |= {"mode": "markers", "marker": tick, "hovertext": list(map(_ad_hover, ads))}
    percents = _row_axis([percent_of(ad["value"], ad["budget"]) for ad in ads])
    return figure(
        # A trace must use the second axis for plotly to draw its labels.
        [_bars(shares("value"), colours), ranges, budgets, {"yaxis": "y2"}],
        40 + row_height * len(ads),
        axis(side="top", tickformat=".0%"),
        _row_axis([_label(ad["ad_id"]) for ad in ads]),
        yaxis2=percents | {"overlaying": "y", "side": "right"},
        hovermode="y",
    )


def gains(ads: list[dict[str, Any]], curves: list[GainCurve]) -> Figure:
    # Beyond a handful, colours cannot be told apart: hovering and the picker name the ads.
    few = len(ads) <= len(COLOURS)
    colours = cycle(COLOURS if few else ["rgba(47, 111, 196, 0.45)"])
    hover = "<br>Seeds: %{x:,}<br>Engagements: %{y:,.1f}"
    lines = [
        line(_label(ad["ad_id"]), *curve, next(colours), f"<b>{literal(ad['ad_id'])}</b>{hover}")
        for ad, curve in zip(ads, curves, strict=True)
    ]
    seeds = _count_axis("Seeds, in rank order", max(ranks[-1] for ranks, _ in curves))
    return figure(lines, 400, seeds, axis("Expected engagements"), showlegend=few)


def attention_load(users_by_ads_shown: list[int]) -> Figure:
    most, hover = len(users_by_ads_shown), "Ads shown: %{x}<br>Users: %{y:,}"
    bars = columns(list(range(1, most + 1)), users_by_ads_shown, hover)
    bars |= {"texttemplate": "%{y:,}" if most <= 8 else "", "textposition": "outside"}
    ads = _count_axis("Ads shown", most, showgrid=False, range=[0.4, max(most, 3) + 0.6])
    return figure([bars], 220, ads, _count_axis("Users", max(users_by_ads_shown), fixedrange=True))


def objective_against_bound(run: dict[str, Any]) -> Figure:
    utility = run["budget"] - run["expected_miss"] if run["objective"] == "risk" else run["utility"]
    bars = {"This run": (utility - run["attention_cost"], BLUE)}
    if run["upper_bound"] is not None:
        bars["Upper bound"] = run["upper_bound"], LIGHT_BLUE
    bars["All budgets"] = run["budget"], PALE
    return named_bars("Utility less attention cost", bars, decimals=2)


def _ad_hover(ad: dict[str, Any]) -> str:
    return (
        f"<b>{literal(ad['ad_id'])}</b><br>Budget {amount(ad['budget'])}"
        f"<br>Value {amount(ad['value'])} ± {amount(ad['value_stderr'])}"
        f"<br>Likely {amount(ad['value_p05'])} to {amount(ad['value_p95'])}"
        f"<br>Status: {literal(ad['status'])}"
    )


def literal(text: str) -> str:
    """Plotly reads tags, entities, %{templates} and $TeX$ in every label."""
    return html.escape(visible(text), quote=False).replace("%", "&#37;").replace("$", "&#36;")


def _label(ad_id: str) -> str:
    """Cut from the middle, since long ids tend to differ at one end or the other."""
    text, half = visible(ad_id), LONGEST_LABEL // 2
    return literal(text if len(text) <= LONGEST_LABEL else f"{text[:half]}…{text[1 - half :]}")


def _count_axis(title: str, largest: int, **settings: Any) -> Axis:
    """An axis with no tick at half a user."""
    return axis(title, **settings) | ({"dtick": 1} if largest <= 10 else {})


def _row_axis(labels: list[str]) -> Axis:
    ticks = {"tickvals": list(range(len(labels))), "ticktext": labels, "tickfont": {"color": INK}}
    downwards = [len(labels) - 0.5, -0.5]
    return axis(range=downwards, fixedrange=True, showgrid=False, zeroline=False) | ticks
