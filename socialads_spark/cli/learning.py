"""Running `learn`, and printing its result."""

from typing import Any

from socialads_spark.cli import output
from socialads_spark.learning import pipeline
from socialads_spark.storage.locations import redact


def learn_model(places: dict[str, Any], settings: Any) -> tuple[Any, dict[str, Any]]:
    with output.showing_progress() as progress:
        tables, summary, _ = pipeline.learn(places, settings, progress)
        names = " and ".join(f"`{name}`" for name in sorted(tables))
        progress.note(f"Wrote {names} to {redact(places['out'])}")
    return tables, summary


def run_learn(places: dict[str, Any], settings: Any) -> None:
    output.print_model(learn_model(places, settings)[1], places.get("json", False))
