"""Each command's help and flags. `running.py` has what it does, under the same name."""

import re
from collections.abc import Collection
from contextlib import nullcontext
from typing import Annotated, Any

import typer

from socialads_spark import keywords
from socialads_spark.cli.flags import Command, Group, with_flags
from socialads_spark.cli.rehearsal import rehearsing
from socialads_spark.cli.startup import shut_out_extras
from socialads_spark.errors import InputError

app = typer.Typer(
    help="Decide who is shown which promoted post, so that budgets are met and not overshot.",
    cls=Group,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they would print local variables, credentials among them
)
_VERSION = typer.Option("--version", metavar=" ", help="Print the version.")


@app.callback(invoke_without_command=True)
def _print_version(context: typer.Context, version: Annotated[bool, _VERSION] = False) -> None:
    if version:
        from socialads_spark import __version__

        print(f"socialads {__version__}")
        raise typer.Exit
    if not context.invoked_subcommand:
        context.fail("Missing command.")


def _resolve(flags: dict[str, Any], required: list[str]) -> tuple[dict[str, Any], Any]:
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
        if not isinstance(value, bool if name in keywords.SWITCHES else str):
            raise InputError(f"--config: `{name}` cannot be {redact(repr(value))}.")
    require(places, *(name for name in required if name != "edges" or "model" not in places))
    return places, settings


def _add(
    name: str, text: str, *, needs: str, common: str, others: set[str], unused: Collection[str] = ()
) -> None:
    def run(**flags: Any) -> None:
        places, settings = _resolve(flags, needs.split())
        shut_out_extras(settings.engine)
        is_planning = name in ("allocate", "simulate", "demo")
        with rehearsing(settings.cores) if is_planning else nullcontext():
            from socialads_spark.cli import running

            getattr(running, name)(places, settings)

    # `_resolve` refuses words that belong to no flag, as typer's error would print any secret.
    add = app.command(name, cls=Command, help=text, context_settings={"allow_extra_args": True})
    add(with_flags(run, [*common.split(), "json"], others, unused))


def _names(*groups: type) -> set[str]:
    return {name for group in groups for name in group.__annotations__}


_CAMPAIGN = _names(keywords.EvaluateKeywords) | {"edges", "ads", "users", "clicks"}
_PLANNING = _names(keywords.LimitKeywords, keywords.PlanKeywords)

_add(
    "demo",
    "Make up raw tables, learn from them, and plan a day of a market and a one-off campaign.",
    needs="",
    common="out",
    others=(_PLANNING - {"wave_length", "attention_window"})
    | _names(keywords.RunKeywords)
    | {"direction", "probability"},
    unused={"server_stops", "floor_cpm"},
)
_add(
    "preview",
    "Show how a sheet of ads is understood: each ad's terms, and the columns left unused.",
    needs="ads",
    common="config ads audiences now zone sheet columns where",
    others=_names(keywords.StoreKeywords) | {"encoding", "decimal"},
)
_add(
    "learn",
    "Learn from logs how posts spread and how users behave, and store that model at --out.",
    needs="out",
    common="config edges direction actions visits ads shown engaged out",
    others=_names(keywords.LearnKeywords),
    unused={"decimal"},  # it reads no amounts
)
_add(
    "simulate",
    "Play a market to its end beforehand, beside other pacers, and write no table.",
    needs="edges ads",
    common="config model ads audiences shown engaged now until plays against vary world html",
    others=_CAMPAIGN - {"run_id", "waves_left"},
)
_add(
    "allocate",
    "Plan who is shown which ad, and write those pairs to Delta tables at --out.",
    needs="edges ads out",
    common="config model ads audiences shown engaged now run_id out attention attention_window",
    others=_CAMPAIGN,
)
_add(
    "review",
    "Bill each ad from the logs and, with --out, store its statement.",
    needs="edges ads",
    common="config model ads shown engaged since now by html out",
    others=(_CAMPAIGN - {"waves_left"}) | {"restate"},
    unused=_PLANNING | {"audiences", "run_id", "seed"},  # so that it takes the daily run's flags
)
_add(
    "report",
    "Write a stored run or a learnt model, the latest by default, as one HTML page.",
    needs="out html",
    common="config out html run_id",
    others=_names(keywords.StoreKeywords),
)
_add(
    "prune",
    "Remove the pairs of a market's old waves from the table `allocations`, or list them.",
    needs="out keep",
    common="config out keep yes",
    others=_names(keywords.StoreKeywords),
)
_add(
    "evaluate",
    "Score any list of (ad, user) pairs, and name the limits that it breaks.",
    needs="edges ads allocation",
    common="config model edges ads allocation run_id",
    others=_CAMPAIGN - {"algorithm"},
    unused={"memory"},  # it draws no sample to choose from
)
_add(
    "compare",
    "Run every algorithm, and score them all on the same fresh simulations.",
    needs="edges ads",
    common="config model edges ads",
    others=_CAMPAIGN - {"algorithm", "run_id"},
)
