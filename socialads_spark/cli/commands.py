"""The commands."""

import re
import sys
from typing import Annotated, Any

import typer

from socialads_spark.cli.flags import SWITCHES, Command, Group, all_but, with_flags
from socialads_spark.cli.rehearsal import rehearsing
from socialads_spark.cli.startup import shut_out_extras
from socialads_spark.errors import InputError
from socialads_spark.keywords import LearnKeywords, PlayKeywords, StoreKeywords

app = typer.Typer(
    help="Decide who is shown which promoted post, so that budgets are met and not overshot.",
    cls=Group,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they would print local variables, credentials among them
)
# `_resolve` refuses words that belong to no flag: typer's own error would print any secret in them.
_command = app.command(cls=Command, context_settings={"allow_extra_args": True})


def _print_version(is_asked: bool) -> None:
    if is_asked:
        from socialads_spark import __version__

        print(f"socialads {__version__}")
        raise typer.Exit


_VERSION = typer.Option(
    "--version", metavar=" ", help="Print the version.", callback=_print_version, is_eager=True
)


@app.callback()
def _before_any_command(version: Annotated[bool, _VERSION] = False) -> None:
    pass


def _resolve(flags: dict[str, Any], *required: str) -> tuple[dict[str, Any], Any]:
    from socialads_spark.settings import require, resolve
    from socialads_spark.storage.locations import redact

    if strays := flags.pop("context").args:
        words = " ".join(re.sub(r"=.*", "=***", word, flags=re.DOTALL) for word in strays)
        raise InputError(
            f"No flag goes with: {redact(words)}. Repeat a flag for each value, and quote values "
            "that hold spaces."
        )
    places, settings = resolve({name: value for name, value in flags.items() if value != []})
    for name, value in places.items():
        if not isinstance(value, bool if name in SWITCHES else str):
            raise InputError(f"--config: `{name}` cannot be {redact(repr(value))}.")
    require(places, *(name for name in required if name != "edges" or "model" not in places))
    shut_out_extras(settings.engine)
    return places, settings


@_command
@with_flags(*all_but("allocation", "html"))
def allocate(**flags: Any) -> None:
    """Choose each ad's seeds, and write them to Delta tables."""
    places, settings = _resolve(flags, "edges", "ads", "out")
    with rehearsing(settings.cores):
        from socialads_spark.cli.allocating import run_allocate

        run_allocate(places, settings)


@_command
@with_flags(*all_but("out", "html", "algorithm"))
def evaluate(**flags: Any) -> None:
    """Score any list of seeds, and name the limits that it breaks."""
    places, settings = _resolve(flags, "edges", "ads", "allocation")
    from socialads_spark import pipeline
    from socialads_spark.cli import output

    with output.showing_progress() as progress:
        result = pipeline.evaluate(places, settings, progress)
    output.print_run(result._tables, places.get("json", False))


@_command
@with_flags(*all_but("allocation", "out", "html", "algorithm", "run_id"))
def compare(**flags: Any) -> None:
    """Run every algorithm, and score them all on the same fresh simulations."""
    places, settings = _resolve(flags, "edges", "ads")
    from socialads_spark import pipeline
    from socialads_spark.cli import output

    with output.showing_progress() as progress:
        rows = pipeline.compare(places, settings, progress)
    output.print_comparison(rows, places.get("json", False))


@_command
@with_flags(*all_but("allocation", "out", "run_id", "waves_left"), *PlayKeywords.__annotations__)
def simulate(**flags: Any) -> None:
    """Play a market to its end beforehand, beside simple pacers, and write no table."""
    places, settings = _resolve(flags, "edges", "ads")
    from socialads_spark import pipeline
    from socialads_spark.cli import output

    with rehearsing(settings.cores), output.showing_progress() as progress:
        simulation = pipeline.simulate(places, settings, progress)
    output.print_simulation(simulation, places.get("json", False))


@_command
@with_flags(*all_but("allocation", "waves_left"), "by", "since", "restate")
def review(**flags: Any) -> None:
    """Say what really happened to each ad and what it is billed, and write DEST/statements."""
    places, settings = _resolve(flags, "edges", "ads")
    from socialads_spark import reviews
    from socialads_spark.cli import output

    with output.showing_progress() as progress:
        reviewed = reviews.review(places, settings, progress)
    output.print_review(reviewed, places.get("json", False))


@_command
@with_flags(
    *("ads", "audiences", "now", "zone", "sheet", "columns", "where", "encoding", "decimal"),
    *StoreKeywords.__annotations__,
    "json",
)
def preview(**flags: Any) -> None:
    """Show how a sheet of ads is understood: each ad's terms, and the columns left unused."""
    places, settings = _resolve(flags, "ads")
    from socialads_spark import pipeline
    from socialads_spark.cli import output

    with output.showing_progress() as progress:
        sheet = pipeline.preview(places, settings, progress)
    output.print_sheet(sheet, places.get("json", False))


@_command
@with_flags("edges", "actions", *LearnKeywords.__annotations__, "json")
def learn(**flags: Any) -> None:
    """Learn from logs how posts spread and how users behave, and write the model to DEST."""
    places, settings = _resolve(flags, "out")
    from socialads_spark.cli.learning import run_learn

    run_learn(places, settings)


@_command
@with_flags("out", "html", "run_id", "engine", "storage_options", "config", "json")
def report(**flags: Any) -> None:
    """Write a stored run or a learnt model, the latest by default, as one HTML page."""
    places, settings = _resolve(flags, "out", "html")
    from socialads_spark.cli import output
    from socialads_spark.cli.stored import latest_stored
    from socialads_spark.report.model import render_model
    from socialads_spark.report.page import render_page, write_page

    stored = latest_stored(places["out"], settings)
    page = render_model(stored) if isinstance(stored, dict) else render_page(stored)
    written = write_page(page, places["html"], settings.storage_options)
    print(f"Wrote {written}", file=sys.stderr)
    if not places.get("json"):
        return
    if isinstance(stored, dict):
        output.print_model(stored, as_json=True)
    else:
        output.print_run(stored, as_json=True)


@_command
@with_flags("out", "keep", "yes", *StoreKeywords.__annotations__, "json")
def prune(**flags: Any) -> None:
    """Remove the pairs of a market's old waves from DEST/allocations, or list them."""
    places, settings = _resolve(flags, "out", "keep")
    from socialads_spark import pipeline
    from socialads_spark.cli import output

    with output.showing_progress() as progress:
        pruned = pipeline.prune(places, settings, progress)
    output.print_pruned(pruned, places.get("json", False))


@_command
@with_flags(
    *all_but(
        *("edges", "ads", "users", "audiences", "clicks", "allocation", "shown", "engaged"),
        *(
            "now",
            "model",
            "earlier",
            "wave_length",
            "attention_window",
            "zone",
            "attribution_window",
            "sheet",
            "html",
            "columns",
            "where",
            "encoding",
            "decimal",
        ),
    )
)
def demo(**flags: Any) -> None:
    """Make up a log, learn from it, and plan a day of a market and a one-off campaign."""
    places, settings = _resolve(flags)
    with rehearsing(settings.cores):
        from socialads_spark.cli.demo import run_demo

        run_demo(places, settings)
