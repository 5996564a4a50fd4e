"""A run as one HTML page that needs no network."""

import base64
import gzip
import html
import os
import shutil
import uuid
from collections.abc import Mapping
from contextlib import suppress
from importlib.resources import files
from typing import Any

import jinja2
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from socialads_spark.errors import InputError
from socialads_spark.keywords import Place
from socialads_spark.lake.results import RunTables, without_values
from socialads_spark.progress import counted
from socialads_spark.report import charts, market, seeds, wording
from socialads_spark.report.ads import ads_with_value
from socialads_spark.status import REMEDIES
from socialads_spark.storage.locations import Location

TOP_SEEDS = 10


def render_page(tables: RunTables) -> str:
    """The whole page, with its styles, its data and plotly.js inside it."""
    run, ads = _anonymous(tables.run), ads_with_value(tables)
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
        listed_seeds=TOP_SEEDS,
        remedy_by_status=REMEDIES,
        wording=wording,
        plotly_js=Markup(get_plotlyjs()),
    )


def _anonymous(run: dict[str, Any]) -> dict[str, Any]:
    """Leave out what may name users in a run of an earlier format."""
    if run["format_version"] >= 5:
        return run
    for column, noun in (("warnings", "warning"), ("broken_limits", "broken limit")):
        if texts := run[column]:
            count = counted(len(texts), noun)
            run[column] = [f"See `runs.{column}` for {count}, in which users may be named."]
    return without_values(run)


def notebook_html(page: str) -> str:
    """The page in a sandboxed frame, so that it and the notebook cannot touch each other."""
    frame = (
        '<iframe title="Allocation report" sandbox="allow-scripts allow-downloads allow-modals" '
        'style="width: 100%; height: 900px; border: 0" '
        f'srcdoc="{html.escape(page)}"></iframe>'
    )
    # Databricks limits a notebook's output, and plotly.js makes the page several megabytes.
    return _compressed(frame) if "DATABRICKS_RUNTIME_VERSION" in os.environ else frame


def _compressed(page: str) -> str:
    packed = base64.b64encode(gzip.compress(page.encode(), mtime=0)).decode()
    return f"""<div></div><script>(place => {{
const bytes = Uint8Array.from(atob("{packed}"), letter => letter.charCodeAt(0));
new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip")))
  .text().then(page => place.innerHTML = page);
}})(document.currentScript.previousElementSibling)</script>"""


def check_page(file: Place, storage_options: Mapping[str, str], flag: str = "--html") -> None:
    """Refuse a file on this machine that could not be written, before long work is done for it."""
    location = Location.parse(file, storage_options)
    if path := location.local_path:
        nearest = next(place for place in (path, *path.parents) if place.exists())
        if nearest.is_dir() == (nearest == path) or not os.access(nearest, os.W_OK):
            raise InputError(f"{flag}: cannot write {location}. Name a file in a writable folder.")


def write_page(
    page: str | bytes, file: Place, storage_options: Mapping[str, str], flag: str = "--html"
) -> Location:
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
            stream.write(page.encode() if isinstance(page, str) else page)
        if not is_direct:
            if local and local.exists():
                with suppress(OSError):  # some mounts have no permissions
                    shutil.copymode(path, draft)
            filesystem.move(draft, path)
    except OSError as error:
        reason = location.redact(str(error).replace(draft, path))
        raise InputError(f"{flag}: cannot write {location}: {reason}") from None
    finally:
        if draft != path:
            with suppress(OSError):
                filesystem.delete_file(draft)
    return location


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
