"""What an engine does: read a table, run tasks, and give a place to write tables."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, runtime_checkable

import pyarrow as pa

from socialads_spark.lake.publish import Store
from socialads_spark.machine import usable_cores
from socialads_spark.sources.parts import Part, Source, TablePart
from socialads_spark.sources.reading import Reading
from socialads_spark.storage.staging import StagedTable, Staging, discard

if TYPE_CHECKING:  # executors have no pydantic
    from socialads_spark.settings import Settings

Outcome = TypeVar("Outcome")
# Picklable work whose outcome depends only on its arguments, such as a `partial` of a function.
# If the outcome is large, the task's attribute `result_bytes` says about how large.
Task = Callable[[], Outcome]


def sized(task: Task[Outcome], result_bytes: int) -> Task[Outcome]:
    """Note on a `partial` about how large its outcome is."""
    vars(task)["result_bytes"] = result_bytes
    return task


def result_bytes(task: Task[Any]) -> int:
    return getattr(task, "result_bytes", 0)


@runtime_checkable
class RanksPages(Protocol):
    def pagerank(self, graphs: Sequence[StagedTable], users: int) -> Any: ...


class Engine:
    """The defaults run tasks in this process. A subclass adds the reading and writing of tables."""

    name: str
    round_bytes = 128 << 20  # the most that the tasks of one round may return
    holds_graphs = True  # in this process

    def __init__(self, settings: "Settings") -> None:
        self.settings = settings
        self.staging = Staging()  # where tasks leave tables
        self.thread_count = min(settings.cores or usable_cores(), 4 * usable_cores())
        self.width = self.thread_count  # tasks that run at once
        self.threads: Executor = ThreadPoolExecutor(self.thread_count)  # for the driver's own work
        self._remover = ThreadPoolExecutor(1)

    def open(self, table: Any, reading: Reading) -> Source:
        raise NotImplementedError

    def store(self, destination: Any) -> Store:
        raise NotImplementedError

    def run(self, tasks: Sequence[Task[Outcome]]) -> Iterator[Outcome]:
        """The outcomes in the order of the tasks, a round at a time so that few wait in memory."""
        begin = size = 0
        for end, task in enumerate(tasks):
            if end > begin and size + result_bytes(task) > self.round_bytes:
                yield from self._run_round(tasks[begin:end])
                begin, size = end, 0
            size += result_bytes(task)
        if tasks:
            yield from self._run_round(tasks[begin:])

    def _run_round(self, tasks: Sequence[Task[Outcome]]) -> Iterable[Outcome]:
        return self.threads.map(lambda task: task(), tasks)

    def share(self, table: StagedTable) -> StagedTable:
        """Make a table that a task or the driver staged readable by every worker."""
        return table

    def share_parts(self, parts: Sequence[Part]) -> list[Part]:
        """Parts that are slices of one table go on sharing it."""
        tables = {id(part.table): part.table for part in parts if isinstance(part, TablePart)}
        shared = {key: self.share(table) for key, table in tables.items()}
        return [
            replace(part, table=shared[id(part.table)]) if isinstance(part, TablePart) else part
            for part in parts
        ]

    @property
    def cores(self) -> int:
        """The tasks into which to cut work that divides evenly."""
        return self.width

    def discard(self, staged: object) -> None:
        """Remove what nobody will load again, without waiting for that."""
        self._remover.submit(discard, staged)

    def expect_writes(self) -> None:
        """Get ready to write tables, while the run does its work."""

    def check_graph_size(self, size: int) -> None:
        """Refuse a graph that this engine could not move."""

    def unstaged_bytes(self, size: int) -> int:
        """What comes back to the driver when a task stages a table of this size."""
        return 0

    def present(self, table: pa.Table) -> Any:
        """A result table as this engine's users expect it."""
        return table

    def close(self) -> None:
        self.threads.shutdown(cancel_futures=True)
        self._remover.shutdown(cancel_futures=True)
