"""A command's keywords as typer's flags."""

import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from socialads_spark import keywords
from socialads_spark.errors import InputError
from socialads_spark.keywords import FLAGS, SWITCHES, flag_of
from socialads_spark.sources.columns.schemas import SCHEMAS

_REPEATABLE = ("columns", "where", "storage_options", "against", "vary", "world", "priors", "sheet")
_KINDS = {**dict.fromkeys(SWITCHES, bool | None), **dict.fromkeys(_REPEATABLE, list[str] | None)}
_TABLES = [flag_of(schema.name) for schema in SCHEMAS]
_PANELS = {
    "Limits": keywords.LimitKeywords,
    "Planning": keywords.PlanKeywords,
    "Reading the tables": keywords.ReadingKeywords,
    "Running": keywords.RunKeywords,
}
_PANEL_OF = {name: title for title, group in _PANELS.items() for name in group.__annotations__}


class _PlainHelp:
    def get_help_option(self, ctx: Any) -> Any:
        """Some releases of typer show their own --help as if it took a value."""
        if option := super().get_help_option(ctx):  # type: ignore[misc]
            option.metavar = " "
        return option


class Group(_PlainHelp, TyperGroup):
    pass


class Command(_PlainHelp, TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Refuse a table that is given twice, of which the parser would drop the first."""
        given = dict[str, set[str]]()
        for word, following in zip(args, [*args[1:], ""], strict=False):
            flag, is_joined, value = word.partition("=")
            if flag in _TABLES:
                given.setdefault(flag, set()).add(value if is_joined else following)
        if twice := [flag for flag, values in given.items() if len(values) > 1]:
            raise InputError(
                f"{twice[0]} is given twice, and only one would be read. Put the files in one "
                "folder, or name them by a pattern such as logs/*.parquet."
            )
        return super().parse_args(ctx, args)


def with_flags(
    function: Callable[..., None],
    common: Sequence[str],
    others: Collection[str],
    unused: Collection[str],
) -> Callable[..., None]:
    """Give a function of `**flags` the signature from which typer makes a command.

    Its help begins with the `common` flags, and leaves out the `unused`, which are still accepted.
    """
    panels: dict[str, str | None] = dict.fromkeys(common)
    panels |= {name: "More options" for name in FLAGS if name not in (*panels, *_PANEL_OF)}
    panels |= {name: title for name, title in _PANEL_OF.items() if name not in common}
    kinds: dict[str, Any] = {"context": typer.Context}
    for name in (name for name in panels if name in (*common, *others)):
        option = typer.Option(
            flag_of(name),
            metavar=FLAGS[name].metavar,
            help=FLAGS[name].help + (" Repeatable." if name in _REPEATABLE else ""),
            rich_help_panel=panels[name],
            hidden=name in unused,
            show_default=False,
        )
        kinds[name] = Annotated[_KINDS.get(name, str | None), option]
    parameters = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in kinds.items()
    ]
    function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    function.__annotations__ = kinds
    return function
