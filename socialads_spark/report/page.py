"""A run as one HTML page that needs no network."""

import html
from importlib.resources import files
from typing import Any

import jinja2
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from socialads_spark.lake.results import RunTables
from socialads_spark.report import charts, market, seeds, wording
from socialads_spark.report.ads import ads_with_value
from socialads_spark.status import REMEDIES

TOP_SEEDS = 10


def render_page(tables: RunTables) -> str:
    """The whole page, with its styles, its data and plotly.js inside it."""
    run, ads = tables.run, ads_with_value(tables)
    if run["now"]:  # its pictures are plain SVG, which a thousand ads need
        values = {"ads": market.by_need(ads), "market": market, "figures": {}, "plotly_js": ""}
        return template("market.html").render(run=run, wording=wording, **values)
    load = seeds.users_by_ads_shown(tables.allocations)
    figures = {"value": charts.value_against_budget(ads)}
    if run["budget"]:
        figures["bound"] = charts.objective_against_bound(run)
    if load:
        curves = seeds.gain_curves(tables.allocations, tables.ad_results)
        figures |= {"gains": charts.gains(ads, curves), "load": charts.attention_load(load)}
    return template("page.html").render(
        run=run,
        ads=ads,
        figures=figures,
        users_shown=sum(load),
        top_seeds=seeds.top_seeds(tables.allocations, tables.ad_results, TOP_SEEDS),
        remedy_by_status=REMEDIES,
        wording=wording,
        plotly_js=Markup(get_plotlyjs()),
    )


def notebook_html(tables: RunTables) -> str:
    """The page in a sandboxed frame, so that it and the notebook cannot touch each other."""
    return (
        '<iframe title="Allocation report" sandbox="allow-scripts allow-downloads" '
        'style="width: 100%; height: 900px; border: 0" '
        f'srcdoc="{html.escape(render_page(tables))}"></iframe>'
    )


def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_read_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_spell_out_control_characters,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"amount": wording.amount, "whole": "{:,}".format, "setting": _setting}
    return environment.get_template(name)


def _read_asset(name: str) -> str:
    # Not by file path: `spark-submit --py-files` imports the package from a zip.
    return (files("socialads_spark.report") / "assets" / name).read_text(encoding="utf-8")


def _spell_out_control_characters(value: Any) -> Any:
    return value if isinstance(value, Markup) else wording.visible(value)


def _setting(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name}: {_setting(item)}" for name, item in value.items())
    return "not set" if value is None else str(value)
