"""Running `demo`, and printing its results."""

from pathlib import Path
from typing import Any

from socialads_spark import pipeline
from socialads_spark.cli import output
from socialads_spark.cli.allocating import run_allocate
from socialads_spark.cli.learning import learn_model
from socialads_spark.demo.market import FIRST_DAY, LIMITS, TODAY, market_tables
from socialads_spark.demo.tables import USERS, DemoFolder
from socialads_spark.progress import Quiet
from socialads_spark.settings import Settings

DEMO_FOLDER = "socialads-demo"


def _demo_market(folder: Any, edges: Any, settings: Any) -> Any:
    """Play the demo's market up to today, and plan and store today's wave."""
    shared = settings.model_dump(include={"seed", "engine", "staging", "cores", "storage_options"})
    once = {"now": FIRST_DAY, "until": TODAY, "plays": 1, "against": "none", "engine": "local"}
    past, tables = Settings.model_validate(shared | LIMITS | once), market_tables(USERS)
    with pipeline.contest_of({"edges": edges, **tables}, past, Quiet()) as contest:
        (play,) = contest.plays()
        tables |= play.logs(contest.day.campaign, contest.waves)
    places = {"edges": edges, "out": folder.path("market"), **folder.write_market(tables)}
    today = Settings.model_validate({**shared, **LIMITS, "now": TODAY, "run_id": str(TODAY)})
    with output.showing_progress() as progress:
        return pipeline.allocate(places, today, progress)


def run_demo(places: dict[str, Any], settings: Any) -> None:
    out, as_json = places.get("out", str(Path(DEMO_FOLDER).absolute())), places.get("json", False)
    folder = DemoFolder(out, settings.storage_options)
    as_made = settings.model_copy(update={"direction": "influences"})
    tables, summary = learn_model({"out": folder.path("model"), **folder.write_history()}, as_made)
    edges = tables["edges"]
    if not as_json:
        output.print_model(summary, as_json=False)
    market = _demo_market(folder, edges, settings)
    if not as_json:
        print(f"\nToday's wave of a market, which is stored at {folder.path('market')}:")
        output.print_run(market._tables, as_json=False)
        print("\nA one-off campaign:")
    if not {"objective", "algorithm"} & settings.model_fields_set:
        settings = settings.model_copy(update={"objective": "risk"})
    run_allocate({"out": out, "json": as_json, **folder.write_campaign(edges)}, settings)
