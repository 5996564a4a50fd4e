"""The functions that Spark runs on executors."""

import functools
import gc
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from socialads_spark.diffusion.cascades import free_marks
from socialads_spark.engines.staged_graph import load_graph
from socialads_spark.errors import InputError
from socialads_spark.sources.parts import Change, gathered, stage_rows
from socialads_spark.storage.copies import keep_copies_in
from socialads_spark.storage.locations import Location
from socialads_spark.storage.staging import StagedTable, Staging, open_staged

# An outcome travels as a pickle, cut into rows that no limit on a row or a batch can refuse.
OUTCOME_SCHEMA = "task long, piece long, payload binary"
PIECE_BYTES = 8 << 20

Batches = Iterator[pa.RecordBatch]
Piece = tuple[tuple[int, int], Any]  # (task, piece), and its bytes
Groups = Sequence[tuple[int, bytes | StagedTable]]  # each one's first task, and its pickled tasks


@dataclass(frozen=True)
class Shipped:
    """A file that Spark copies to every executor."""

    on_driver: Path

    def load(self) -> pa.Table:
        from pyspark import TaskContext

        if TaskContext.get() is None:
            return open_staged(Location.parse(self.on_driver))
        from pyspark import SparkFiles  # which a driver with only pyspark-client lacks

        return open_staged(Location.parse(SparkFiles.get(self.on_driver.name)))


def _encode(number: int, work: Callable[[], Any]) -> Iterator[Piece]:
    try:
        outcome = work()
    except InputError as error:  # a retry would not mend it, and the user needs its own words
        outcome = error
    payload = pickle.dumps(outcome, protocol=5)
    for piece, start in enumerate(range(0, len(payload), PIECE_BYTES)):
        yield (number, piece), payload[start : start + PIECE_BYTES]


def _as_rows(pieces: Iterable[Piece]) -> Batches:
    for (task, piece), payload in pieces:
        yield pa.record_batch({"task": [task], "piece": [piece], "payload": [payload]})


def decode(pieces: Sequence[Any]) -> Any:
    outcome = pickle.loads(pieces[0] if len(pieces) == 1 else b"".join(pieces))
    if isinstance(outcome, InputError):
        raise outcome
    return outcome


def _numbers(batches: Batches) -> Iterator[int]:
    """Yield the numbers of `spark.range` that this task was given."""
    return (number for batch in batches for number in batch["id"].to_pylist())


def run_rows(groups: Groups, batches: Batches) -> Batches:
    return _as_rows(run_groups(groups, _numbers(batches)))


def run_groups(groups: Groups, numbers: Iterable[int]) -> Iterator[Piece]:
    if scratch := os.environ.get("SPARK_LOCAL_DIRS"):  # the executor's own, which end with it
        keep_copies_in(Path(scratch.split(",")[0], "socialads"))
    try:
        for first, pickled in (groups[number] for number in numbers):
            if not isinstance(pickled, bytes):
                pickled = pickled.load()["tasks"][0].as_py()
            tasks = pickle.loads(pickled)[::-1]
            for number in range(first, first + len(tasks)):
                yield from _encode(number, tasks.pop())  # done tasks free what they hold
    finally:
        open_staged.cache_clear()  # the worker outlives the run, whose files are then removed
        free_marks()
        _freeze(len(sys.modules))


@functools.cache
def _freeze(modules: int) -> None:
    """Hide the loaded modules from the 80 ms collection that Spark runs after each task."""
    gc.collect()
    gc.freeze()


def stage_partition(staging: Staging, thin: Change | None, batches: Batches) -> Batches:
    tables: Iterable[pa.Table] = map(pa.table, batches)
    if thin:  # with no staging folder, all that is left passes through the driver
        tables = map(thin, gathered(tables))
    number = uuid.uuid4().int >> 65  # tells this partition's pieces from the next one's
    return _as_rows(_encode(number, lambda: stage_rows(tables, staging)))


def follow_edges(graphs: Sequence[StagedTable], batches: Batches) -> Batches:
    """Each edge as (the influenced, the influencer), the way that rank flows."""
    for number in _numbers(batches):
        nodes, slots = load_graph(graphs[number])[:2]
        src = np.repeat(np.arange(len(nodes) - 1), np.diff(nodes["start"]))
        edges = pa.table({"src": slots["target"].astype(np.int64), "dst": src})
        yield from edges.to_batches(1 << 20)


def emit_rows(tables: Sequence[StagedTable], batches: Batches) -> Batches:
    try:
        for number in _numbers(batches):
            yield from tables[number].load().to_batches(1 << 16)
    finally:
        open_staged.cache_clear()
