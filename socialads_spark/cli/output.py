"""What the commands print: results on standard output, progress on standard error."""

import functools
import json
import logging
import math
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any

from rich import progress as bars
from rich.console import Console

from socialads_spark.lake.model import Summary
from socialads_spark.lake.results import RunTables
from socialads_spark.progress import Item, Progress, counted, log
from socialads_spark.report import model, terminal
from socialads_spark.result import Review, Simulation

STAGE_TITLES = {
    "start": "Starting the engine",
    "read": "Checking the tables",
    "graphs": "Building graphs",
    "update": "Learning from the earlier waves",
    "forecast": "Sharing out the coming waves",
    "sweep": "Rating the users",
    "sample": "Sampling RR sets",
    "select": "Choosing seeds",
    "search": "Searching for better seeds",
    "calibrate": "Checking the seeds by simulation",
    "simulate": "Simulating the result",
    "bound": "Bounding the optimum",
    "play": "Playing the market",
    "bill": "Billing the logs",
    "review": "Finding what caused each engagement",
    "pair": "Finding friends who acted on the same items",
    "tune": "Tuning on the earlier part of the log",
    "backtest": "Back-testing on its latest part",
    "fit": "Fitting on all of it",
    "topics": "Fitting each topic",
    "join": "Bringing each user's rows together",
    "rates": "Learning the rates of users and ads",
    "promoted": "Learning how promoted posts spread",
    "write": "Writing the tables",
}


class _Lines(Progress):
    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        if name not in self.timings:
            self.note(STAGE_TITLES[name])
        with super().stage(name):
            yield


class _Bars(Progress):
    def __init__(self, display: bars.Progress) -> None:
        super().__init__()
        self._display = display

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        bar = self._display.add_task(STAGE_TITLES[name], total=None)
        try:
            with super().stage(name):
                yield
        finally:
            self._display.remove_task(bar)

    def track(self, items: Iterable[Item], total: int) -> Iterator[Item]:
        innermost = self._display.task_ids[-1:]  # none between stages
        for done, item in enumerate(items, 1):
            for bar in innermost:
                self._display.update(bar, total=total, completed=done)
            yield item


class _ToStderr(logging.Handler):
    """Looks up `sys.stderr` for each line, as the bars redirect it while they show."""

    def emit(self, record: logging.LogRecord) -> None:
        level = "Warning: " if record.levelno >= logging.WARNING else ""
        print(
            f"{datetime.now():%H:%M:%S} {level}{record.getMessage()}", file=sys.stderr, flush=True
        )


@functools.cache  # once in a process
def _say_compiling() -> None:
    log.info("Compiling for this machine, which takes some seconds. Later runs use the cache.")


@contextmanager
def showing_progress() -> Iterator[Progress]:
    from socialads_spark.jit.compiled import announcing

    with _progress_on_stderr() as progress, announcing(_say_compiling):
        yield progress


@contextmanager
def _progress_on_stderr() -> Iterator[Progress]:
    handler, level, propagate = _ToStderr(), log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        if sys.stderr.isatty():
            columns = (
                bars.SpinnerColumn(),
                "{task.description}",
                bars.BarColumn(),
                bars.TimeElapsedColumn(),
            )
            console = Console(stderr=True)
            with bars.Progress(
                *columns, console=console, transient=True, redirect_stdout=False
            ) as display:
                yield _Bars(display)
        else:
            yield _Lines()
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate


def print_run(tables: RunTables, as_json: bool) -> None:
    if as_json:
        _print_json(
            {"run": _finite(tables.run), "ads": list(map(_finite, tables.ad_results.to_pylist()))}
        )
    else:
        terminal.print_summary(tables, Console())


def print_model(summary: Summary, as_json: bool) -> None:
    if as_json:
        _print_json({"model": summary})
    else:
        model.print_model(summary, Console())


def print_comparison(rows: list[dict[str, Any]], as_json: bool) -> None:
    if as_json:
        _print_json({"algorithms": list(map(_finite, rows))})
    else:
        terminal.print_comparison(rows, Console())


def print_simulation(simulation: Simulation, as_json: bool) -> None:
    if as_json:
        _print_json(simulation)
    else:
        terminal.print_standings(simulation._standings, Console())


def print_review(review: Review, as_json: bool) -> None:
    if as_json:
        _print_json(review)
    else:
        terminal.print_statements(review._statements, Console())


def print_sheet(sheet: dict[str, Any], as_json: bool) -> None:
    if as_json:
        _print_json(sheet)
    else:
        terminal.print_sheet(sheet, Console())


def print_pruned(pruned: dict[str, Any], as_json: bool) -> None:
    if as_json:
        return _print_json(pruned)
    runs = pruned["runs"]
    for run in runs:
        print(
            f"{run['now']:%Y-%m-%d %H:%M}  {counted(run['pairs'], 'pair'):>18}  {run['run_id']!r}"
        )
    total = f"{counted(sum(run['pairs'] for run in runs), 'pair')} of {counted(len(runs), 'wave')}"
    if not runs:
        print("No wave that still has its pairs is that old.")
    else:
        print(f"Removed {total}." if pruned["removed"] else f"With --yes, this removes {total}.")


def _finite(row: dict[str, Any]) -> dict[str, Any]:
    """JSON has no infinity, which the penalty of a given allocation can reach."""
    return {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}


def _print_json(document: dict[str, Any]) -> None:
    print(json.dumps(document, default=datetime.isoformat))
