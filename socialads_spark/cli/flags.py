"""The keywords as typer's flags."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from socialads_spark.errors import InputError
from socialads_spark.keywords import FLAGS, PANELS, PlayKeywords
from socialads_spark.sources.columns.schemas import SCHEMAS

_REPEATABLE = ("columns", "where", "storage_options", "against", "vary", "world", "priors", "sheet")
_TABLES = [schema.name for schema in SCHEMAS]
SWITCHES = tuple(name for name, flag in FLAGS.items() if flag.metavar is None)
_KINDS = {**dict.fromkeys(SWITCHES, bool | None), **dict.fromkeys(_REPEATABLE, list[str] | None)}
_CONTEXT = inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=typer.Context)


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Refuse a table that is given twice, of which the parser would drop the first."""
        given = dict[str, set[str]]()
        for word, following in zip(args, [*args[1:], ""], strict=False):
            flag, is_joined, value = word.partition("=")
            if flag.startswith("--") and flag[2:] in _TABLES:
                given.setdefault(flag, set()).add(value if is_joined else following)
        if twice := [flag for flag, values in given.items() if len(values) > 1]:
            raise InputError(
                f"{twice[0]} is given twice, and only one would be read. Put the files in one "
                "folder, or name them by a pattern such as logs/*.parquet."
            )
        return super().parse_args(ctx, args)

    def get_help_option(self, ctx: Any) -> Any:
        return _as_switch(super().get_help_option(ctx))


class Group(TyperGroup):
    def get_help_option(self, ctx: Any) -> Any:
        return _as_switch(super().get_help_option(ctx))


def _as_switch(option: Any) -> Any:
    """Some releases of typer show their own --help as if it took a value."""
    if option is not None:
        option.metavar = " "
    return option


def with_flags(*names: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command that takes `**flags` the signature from which typer makes these flags."""

    def parameter(name: str) -> inspect.Parameter:
        panel, metavar, text = FLAGS[name]
        flag = f"--{name.replace('_', '-')}"
        option = typer.Option(
            flag, metavar=metavar or " ", help=text, rich_help_panel=panel, show_default=False
        )
        kind: Any = Annotated[_KINDS.get(name, str | None), option]
        return inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind
        )

    def decorate(command: Any) -> Any:
        parameters = [*map(parameter, sorted(names, key=_panel_order)), _CONTEXT]
        command.__signature__ = inspect.Signature(parameters)
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        return command

    return decorate


def _panel_order(name: str) -> int:
    return PANELS.index(FLAGS[name].panel)


def all_but(*left_out: str) -> tuple[str, ...]:
    """Of the flags that have to do with a campaign."""
    others = ["actions", "visits", "window", "by", "since", "restate", "keep", "yes"]
    others += PlayKeywords.__annotations__
    return tuple(name for name in FLAGS if name not in (*left_out, *others))
