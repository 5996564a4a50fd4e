"""The engine of a task that plans a whole wave on one worker, and so runs its own tasks in turn."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from typing import Any

from socialads_spark.engines.base import Engine
from socialads_spark.storage.staging import Staging


class _InTurn(Executor):
    def map(self, fn: Callable[..., Any], *iterables: Iterable[Any], **_: Any) -> Iterator[Any]:
        return map(fn, *iterables)


class InlineEngine(Engine):
    """It has no settings, as those are the driver's, and nothing to close."""

    name = "inline"
    round_bytes = 0  # each outcome is used before the next is made

    def __init__(self) -> None:
        self.staging, self.threads = Staging(), _InTurn()
        self.thread_count = self.width = 1

    def discard(self, staged: object) -> None:
        """Leave it: a file is the driver's to remove, and memory frees itself."""
