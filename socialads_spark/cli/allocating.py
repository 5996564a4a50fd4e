"""Running `allocate`, and printing its result."""

from typing import Any

from socialads_spark import pipeline
from socialads_spark.cli import output
from socialads_spark.storage.locations import redact


def run_allocate(places: dict[str, Any], settings: Any) -> None:
    with output.showing_progress() as progress:
        result = pipeline.allocate(places, settings, progress)
        if "write" in progress.timings:  # a wave that was served is not written again
            progress.note(f"Wrote run {result.run['run_id']!r} to {redact(places['out'])}")
    output.print_run(result._tables, places.get("json", False))
