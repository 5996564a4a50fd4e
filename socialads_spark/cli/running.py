"""What each command does and prints, given its checked flags."""

import json
import math
import sys
from collections.abc import Callable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any, TypeVar

from rich.console import Console

from socialads_spark import pipeline, reviews
from socialads_spark.cli.output import showing_progress
from socialads_spark.cli.stored import latest_stored
from socialads_spark.lake.results import RunTables
from socialads_spark.progress import Progress, counted
from socialads_spark.report import terminal
from socialads_spark.report.model import print_model
from socialads_spark.result import Result
from socialads_spark.settings import Settings
from socialads_spark.storage.locations import redact

Places = dict[str, Any]
Outcome = TypeVar("Outcome")
# What a shared config says of a platform's tables and clock does not hold for the demo's.
_READING = ("columns", "where", "sheet")
_CLOCK = ("now", "zone", "wave_length", "attention_window", "attribution_window")


def allocate(places: Places, settings: Settings) -> None:
    tables = _run(_allocate, places, settings)._tables
    _show(places, _document(tables), terminal.print_summary, tables)


def _allocate(places: Places, settings: Settings, progress: Progress) -> Result:
    result = pipeline.allocate(places, settings, progress)
    if "write" in progress.timings:  # a wave that was served is not written again
        progress.note(f"Wrote run {result.run['run_id']!r} to {redact(places['out'])}")
    return result


def evaluate(places: Places, settings: Settings) -> None:
    tables = _run(pipeline.evaluate, places, settings)._tables
    _show(places, _document(tables), terminal.print_summary, tables)


def compare(places: Places, settings: Settings) -> None:
    rows = _run(pipeline.compare, places, settings)
    _show(places, {"algorithms": list(map(_finite, rows))}, terminal.print_comparison, rows)


def simulate(places: Places, settings: Settings) -> None:
    played = _run(pipeline.simulate, places, settings)
    _show(places, played, terminal.print_simulation, played._results)


def review(places: Places, settings: Settings) -> None:
    reviewed = _run(reviews.review, places, settings)
    _show(places, reviewed, terminal.print_statements, reviewed._statements)


def preview(places: Places, settings: Settings) -> None:
    sheet = _run(pipeline.preview, places, settings)
    _show(places, sheet, terminal.print_sheet, sheet)


def learn(places: Places, settings: Settings) -> None:
    _, summary = _run(_learn, places, settings)
    _show(places, {"model": summary}, print_model, summary)


def _learn(places: Places, settings: Settings, progress: Progress) -> tuple[Any, dict[str, Any]]:
    from socialads_spark.learning import pipeline as learning

    tables, summary, _ = learning.learn(places, settings, progress)
    names = " and ".join(f"`{name}`" for name in sorted(tables))
    progress.note(f"Wrote {names} to {redact(places['out'])}")
    return tables, summary


def report(places: Places, settings: Settings) -> None:
    from socialads_spark.report.model_page import render_model
    from socialads_spark.report.page import render_page, write_page

    stored = latest_stored(places["out"], settings)
    if isinstance(stored, RunTables):
        page, document = render_page(stored), _document(stored)
    else:
        page, document = render_model(stored), {"model": stored}
    print(f"Wrote {write_page(page, places['html'], settings.storage_options)}", file=sys.stderr)
    _show(places, document, lambda *_: None, stored)


def prune(places: Places, settings: Settings) -> None:
    pruned = _run(pipeline.prune, places, settings)
    _show(places, pruned, _print_pruned, pruned)


def _print_pruned(pruned: dict[str, Any], _: Console) -> None:
    runs = pruned["runs"]
    for run in runs:
        pairs = counted(run["pairs"], "pair")
        print(f"{run['now']:%Y-%m-%d %H:%M}  {pairs:>18}  {run['run_id']!r}")
    total = f"{counted(sum(run['pairs'] for run in runs), 'pair')} of {counted(len(runs), 'wave')}"
    if not runs:
        print("No wave that still has its pairs is that old.")
    else:
        print(f"Removed {total}." if pruned["removed"] else f"With --yes, this removes {total}.")


def demo(places: Places, settings: Settings) -> None:
    from socialads_spark.demo.folder import DemoFolder
    from socialads_spark.demo.market import LIMITS, TODAY

    out, as_json = places.get("out", str(Path("socialads-demo").absolute())), places.get("json")
    settings = settings.changed(dict.fromkeys(_READING + _CLOCK))
    folder = DemoFolder(out, settings.storage_options)
    raw, model, market = folder.write_raw_tables(), folder.path("model"), folder.path("market")
    learning = raw | {"edges": raw["graph"], "ads": raw["past_ads"], "out": model}
    learnt, summary = _run(
        _learn, learning, settings.model_copy(update={"direction": "influences"})
    )
    shared = settings.model_dump(include={"seed", "engine", "staging", "cores", "storage_options"})
    today = Settings.model_validate({**shared, **LIMITS, "now": TODAY, "run_id": str(TODAY)})
    day = {name: raw[name] for name in ("ads", "audiences", "shown", "engaged")}
    wave = _run(pipeline.allocate, day | {"model": model, "out": market}, today)
    if not as_json:
        print_model(summary, Console())
        print(f"\nToday's wave of a market, which is stored at {market}:")
        terminal.print_summary(wave._tables, Console())
        print("\nA one-off campaign:")
    if not {"objective", "algorithm"} & settings.model_fields_set:
        settings = settings.model_copy(update={"objective": "risk"})
    allocate({"out": out, "json": as_json, **folder.write_campaign(learnt["edges"])}, settings)


def _run(
    job: Callable[[Places, Settings, Progress], Outcome], places: Places, settings: Settings
) -> Outcome:
    with showing_progress() as progress:
        return job(places, settings, progress)


def _show(
    places: Places,
    document: Mapping[str, Any],
    draw: Callable[[Outcome, Console], None],
    outcome: Outcome,
) -> None:
    """Print the document under --json, and else draw the outcome for a person."""
    if places.get("json"):
        print(json.dumps(document, default=datetime.isoformat))
    else:
        draw(outcome, Console())


def _document(tables: RunTables) -> dict[str, Any]:
    return {"run": _finite(tables.run), "ads": list(map(_finite, tables.ad_results.to_pylist()))}


def _finite(row: dict[str, Any]) -> dict[str, Any]:
    """JSON has no infinity, which the penalty of a given allocation can reach."""
    return {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
