"""The engine of a task that plans a whole wave on one worker, and so runs its own tasks in turn."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, NoReturn

from socialads_spark.engines.base import Engine, Outcome, Task
from socialads_spark.storage.staging import Staging


class _InTurn(Executor):
    def map(self, fn: Callable[..., Any], *iterables: Iterable[Any], **_: Any) -> Iterator[Any]:
        return map(fn, *iterables)


class InlineEngine(Engine):
    """It has no settings, as those are the driver's, and it neither reads nor writes tables."""

    name = "inline"
    round_bytes = 0  # each outcome is used before the next is made
    holds_graphs = True

    def __init__(self) -> None:
        self.staging, self.threads = Staging(), _InTurn()
        self.thread_count = self.width = 1

    def open(self, *_: object) -> NoReturn:
        raise TypeError("a worker opens no input table")

    def store(self, *_: object) -> NoReturn:
        raise TypeError("a worker opens no destination")

    def _run_round(self, tasks: Sequence[Task[Outcome]]) -> Iterable[Outcome]:
        return [task() for task in tasks]

    def discard(self, staged: object) -> None:
        """Leave it: a file is the driver's to remove, and memory frees itself."""

    def close(self) -> None:
        pass
