"""The commands."""

import re
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from socialads_spark.cli.flags import SWITCHES, Command, Group, all_but, with_flags
from socialads_spark.cli.rehearsal import rehearsing
from socialads_spark.cli.startup import shut_out_extras
from socialads_spark.errors import InputError
from socialads_spark.keywords import LearnKeywords, PlayKeywords, StoreKeywords

DEMO_FOLDER = "socialads-demo"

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
    require(places, *required)
    shut_out_extras(settings.engine)
    return places, settings


def _allocate(places: dict[str, Any], settings: Any) -> None:
    from socialads_spark import pipeline
    from socialads_spark.cli import output
    from socialads_spark.storage.locations import redact

    with output.showing_progress() as progress:
        result = pipeline.allocate(places, settings, progress)
        if "write" in progress.timings:  # a wave that was served is not written again
            progress.note(f"Wrote run {result.run['run_id']!r} to {redact(places['out'])}")
    output.print_run(result._tables, places.get("json", False))


@_command
@with_flags(*all_but("allocation", "html"))
def allocate(**flags: Any) -> None:
    """Choose each ad's seeds, and write them to Delta tables."""
    places, settings = _resolve(flags, "edges", "ads", "out")
    with rehearsing(settings.cores):
        _allocate(places, settings)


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
@with_flags(*all_but("allocation", "waves_left"), "by")
def review(**flags: Any) -> None:
    """Say what really happened to each ad and what it is billed, and write DEST/statements."""
    places, settings = _resolve(flags, "edges", "ads")
    from socialads_spark import pipeline
    from socialads_spark.cli import output

    with output.showing_progress() as progress:
        reviewed = pipeline.review(places, settings, progress)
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


def _learn(places: dict[str, Any], settings: Any) -> tuple[Any, dict[str, Any]]:
    from socialads_spark.cli import output
    from socialads_spark.learning import pipeline
    from socialads_spark.storage.locations import redact

    with output.showing_progress() as progress:
        edges, summary, _ = pipeline.learn(places, settings, progress)
        progress.note(f"Wrote the table `edges` to {redact(places['out'])}")
    return edges, summary


@_command
@with_flags("edges", "actions", *LearnKeywords.__annotations__, "json")
def learn(**flags: Any) -> None:
    """Learn each edge's chance from a log of past posts, back-test it, and write DEST/edges."""
    places, settings = _resolve(flags, "edges", "actions", "out")
    from socialads_spark.cli import output

    output.print_model(_learn(places, settings)[1], places.get("json", False))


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


def _demo_market(folder: Any, edges: Any, settings: Any) -> Any:
    """Play the demo's market up to today, and plan and store today's wave."""
    from socialads_spark import pipeline
    from socialads_spark.cli import output
    from socialads_spark.demo.market import FIRST_DAY, LIMITS, TODAY, market_tables
    from socialads_spark.demo.tables import USERS
    from socialads_spark.progress import Quiet
    from socialads_spark.settings import Settings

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


@_command
@with_flags(
    *all_but(
        *("edges", "ads", "users", "audiences", "clicks", "allocation", "shown", "engaged"),
        *(
            "now",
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
        _demo(places, settings)


def _demo(places: dict[str, Any], settings: Any) -> None:
    from socialads_spark.cli import output
    from socialads_spark.demo.tables import DemoFolder

    out, as_json = places.get("out", str(Path(DEMO_FOLDER).absolute())), places.get("json", False)
    folder = DemoFolder(out, settings.storage_options)
    as_made = settings.model_copy(update={"direction": "influences"})
    edges, summary = _learn({"out": folder.path("model"), **folder.write_history()}, as_made)
    if not as_json:
        output.print_model(summary, as_json=False)
    market = _demo_market(folder, edges, settings)
    if not as_json:
        print(f"\nToday's wave of a market, which is stored at {folder.path('market')}:")
        output.print_run(market._tables, as_json=False)
        print("\nA one-off campaign:")
    if not {"objective", "algorithm"} & settings.model_fields_set:
        settings = settings.model_copy(update={"objective": "risk"})
    _allocate({"out": out, "json": as_json, **folder.write_campaign(edges)}, settings)
