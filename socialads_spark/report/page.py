"""HTML pages that need no network: that of a run, and the filling and writing of any."""

import base64
import gzip
import html
import os
import re
import shutil
import uuid
from collections.abc import Mapping
from contextlib import suppress
from importlib.resources import files
from itertools import filterfalse
from typing import Any

import jinja2
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from socialads_spark.errors import InputError
from socialads_spark.keywords import Place
from socialads_spark.lake.results import RunTables, without_values
from socialads_spark.progress import counted, visible
from socialads_spark.report import charts, market, pace, seeds, wording
from socialads_spark.report.ads import ads_with_value
from socialads_spark.status import REMEDIES
from socialads_spark.storage.locations import Location

TOP_SEEDS = 10
# The warnings that say no more than the ads' own rows, and those that put all figures in doubt.
_OF_STATUS = re.compile("The forecast is short of the budget for |Budget not met for ")
_OF_STALL = re.compile("(shown|engaged): the feed seems to have stalled")


def render_page(tables: RunTables) -> str:
    """The whole page, with its styles, its data and any chart library inside it."""
    run = tables.run
    run["stalls"] = list(filter(_OF_STALL.match, run["warnings"]))
    others = filterfalse(_OF_STALL.match, run["warnings"])
    run["warnings"] = list(filterfalse(_OF_STATUS.match, others))
    if run["format_version"] < 5:
        run = anonymous(run, "the table `runs`", warnings="warning", broken_limits="broken limit")
    if run["now"]:  # its pictures are plain SVG, which a thousand ads need
        ads, now = market.ads_by_need(tables), market.now_of(run)
        return render("market.html", run=run, now=now, ads=ads, market=market, pace=pace)
    ads = ads_with_value(tables)
    load = seeds.users_by_ads_shown(tables.allocations)
    figures = {"value": charts.value_against_budget(ads)}
    if run["budget"]:
        figures["bound"] = charts.objective_against_bound(run)
    if load:
        curves = seeds.gain_curves(tables.allocations, tables.ad_results)
        figures |= {"gains": charts.gains(ads, curves), "load": charts.attention_load(load)}
    top = seeds.top_seeds(tables.allocations, tables.ad_results, TOP_SEEDS)
    values = {"users_shown": sum(load), "top_seeds": top, "listed_seeds": TOP_SEEDS}
    return render("page.html", figures, run=run, ads=ads, remedy_by_status=REMEDIES, **values)


def anonymous(stored: dict[str, Any], source: str, **nouns: str) -> dict[str, Any]:
    """Only count some lists of sentences, in which an earlier release may have named users."""
    hint = "See {} for {}, in which users may be named."
    counts = {key: counted(len(stored[key]), nouns[key]) for key in nouns if stored[key]}
    return without_values(stored) | {key: [hint.format(source, counts[key])] for key in counts}


def notebook_html(page: str) -> str:
    """The page in a sandboxed frame, so that it and the notebook cannot touch each other."""
    frame = (
        '<iframe title="Report" sandbox="allow-scripts allow-downloads allow-modals" '
        'style="width: 100%; height: 900px; border: 0" '
        f'srcdoc="{html.escape(page)}"></iframe>'
    )
    if "DATABRICKS_RUNTIME_VERSION" not in os.environ:
        return frame
    # Databricks limits a notebook's output, and plotly.js makes the page several megabytes.
    packed = base64.b64encode(gzip.compress(frame.encode(), mtime=0)).decode()
    return f"""<div></div><script>(place => {{
const bytes = Uint8Array.from(atob("{packed}"), letter => letter.charCodeAt(0));
new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip")))
  .text().then(page => place.innerHTML = page);
}})(document.currentScript.previousElementSibling)</script>"""


def check_page(file: Place, storage_options: Mapping[str, str]) -> None:
    """Refuse a file on this machine that could not be written, before long work is done for it."""
    location = Location.parse(file, storage_options)
    if path := location.local_path:
        nearest = next(place for place in (path, *path.parents) if place.exists())
        if nearest.is_dir() == (nearest == path) or not os.access(nearest, os.W_OK):
            raise InputError(f"--html: cannot write {location}. Name a file in a writable folder.")


def write_page(page: str, file: Place, storage_options: Mapping[str, str]) -> Location:
    """Write a file whole, or leave the one that was there."""
    location = Location.parse(file, storage_options)
    filesystem, path = location.filesystem()
    # An object store shows an upload only once it is complete, and a pipe cannot be replaced.
    is_direct = location.scheme not in ("hdfs", "viewfs")
    draft = path
    try:
        if local := location.local_path:
            local.parent.mkdir(parents=True, exist_ok=True)
            is_direct = local.exists() and not local.is_file()
            path = path if is_direct else local.resolve().as_posix()
        draft = path if is_direct else f"{path.rpartition('/')[0]}/.{uuid.uuid4().hex}"
        with filesystem.open_output_stream(draft, compression=None) as stream:
            stream.write(page.encode())
        if not is_direct:
            if local and local.exists():
                with suppress(OSError):  # some mounts have no permissions
                    shutil.copymode(path, draft)
            filesystem.move(draft, path)
    except OSError as error:
        reason = location.redact(str(error).replace(draft, path))
        raise InputError(f"--html: cannot write {location}: {reason}") from None
    finally:
        if draft != path:
            with suppress(OSError):
                filesystem.delete_file(draft)
    return location


def render(name: str, figures: Mapping[str, charts.Figure] = {}, /, **values: Any) -> str:
    """Fill a template. plotly.js is included only if there are figures for it to draw."""
    # Not by file path: `spark-submit --py-files` imports the package from a zip.
    assets = files("socialads_spark.report") / "assets"
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda asset: (assets / asset).read_text(encoding="utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if isinstance(value, Markup) else visible(value),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"amount": wording.amount, "whole": "{:,}".format, "setting": _setting}
    environment.globals |= {"wording": wording, "counted": counted}
    plotly_js = Markup(get_plotlyjs() if figures else "")
    return environment.get_template(name).render(figures=figures, plotly_js=plotly_js, **values)


def _setting(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name}: {_setting(item)}" for name, item in value.items())
    return "not set" if value is None else str(value)
