"""The progress of a command, on standard error."""

import functools
import logging
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime

from rich import progress as bars
from rich.console import Console

from socialads_spark.jit.compiled import announcing
from socialads_spark.progress import Item, Progress, log

STAGE_TITLES = {
    "start": "Starting the engine",
    "read": "Checking the tables",
    "graphs": "Building graphs",
    "update": "Learning from the earlier waves",
    "forecast": "Pricing the coming waves",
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
    """Show bars on a terminal, and plain lines elsewhere."""
    handler, level, propagate = _ToStderr(), log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        with announcing(_say_compiling):
            if sys.stderr.isatty():
                with _display() as display:
                    yield _Bars(display)
            else:
                yield _Lines()
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate


def _display() -> bars.Progress:
    columns = bars.SpinnerColumn(), "{task.description}", bars.BarColumn(), bars.TimeElapsedColumn()
    console = Console(stderr=True)
    return bars.Progress(*columns, console=console, transient=True, redirect_stdout=False)
