"""Running `demo`, and printing its results."""

from pathlib import Path
from typing import Any

from socialads_spark import pipeline
from socialads_spark.cli import output
from socialads_spark.cli.allocating import run_allocate
from socialads_spark.cli.learning import learn_model
from socialads_spark.demo.market import LIMITS, TODAY, market_logs, market_tables
from socialads_spark.demo.tables import USERS, DemoFolder, demo_history
from socialads_spark.settings import Settings

DEMO_FOLDER = "socialads-demo"
_MARKET = ("ads", "users", "audiences", "shown", "engaged")  # saved as market_NAME


def _write_raw_tables(folder: DemoFolder) -> dict[str, str]:
    history, tables = demo_history(), market_tables(USERS)
    tables |= market_logs(tables) | {"graph": history["edges"], "actions": history["actions"]}
    tables["ads"] = tables["ads"].drop_columns("ctr")  # nobody knows it before an ad has run
    files = {name: f"market_{name}" if name in _MARKET else name for name in tables}
    paths = folder.write({files[name]: table for name, table in tables.items()})
    return {name: paths[file] for name, file in files.items()}


def run_demo(places: dict[str, Any], settings: Any) -> None:
    out, as_json = places.get("out", str(Path(DEMO_FOLDER).absolute())), places.get("json", False)
    folder = DemoFolder(out, settings.storage_options)
    raw, model = _write_raw_tables(folder), folder.path("model")
    learning = raw | {"edges": raw["graph"], "ads": raw["past_ads"], "out": model}
    tables, summary = learn_model(learning, settings.model_copy(update={"direction": "influences"}))
    if not as_json:
        output.print_model(summary, as_json=False)

    shared = settings.model_dump(include={"seed", "engine", "staging", "cores", "storage_options"})
    today = Settings.model_validate({**shared, **LIMITS, "now": TODAY, "run_id": str(TODAY)})
    day = {name: raw[name] for name in ("ads", "audiences", "shown", "engaged")}
    with output.showing_progress() as progress:
        wave = pipeline.allocate(
            day | {"model": model, "out": folder.path("market")}, today, progress
        )
    if not as_json:
        print(f"\nToday's wave of a market, which is stored at {folder.path('market')}:")
        output.print_run(wave._tables, as_json=False)
        print("\nA one-off campaign:")
    if not {"objective", "algorithm"} & settings.model_fields_set:
        settings = settings.model_copy(update={"objective": "risk"})
    run_allocate({"out": out, "json": as_json, **folder.write_campaign(tables["edges"])}, settings)
