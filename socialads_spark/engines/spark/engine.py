"""The Spark engine: tasks run on executors, on classic Spark or through Spark Connect."""

import functools
import itertools
import pickle
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from socialads_spark.engines.base import Engine, Outcome, Task, result_bytes
from socialads_spark.engines.spark import shipping, worker
from socialads_spark.engines.spark.dialect import (
    arrow_schema,
    collect_arrow,
    create_frame,
    graphframes_package,
    is_connect,
    is_local,
)
from socialads_spark.engines.spark.errors import SparkFailure, spark_errors
from socialads_spark.engines.spark.frames import narrowed
from socialads_spark.engines.spark.listing import SparkListing
from socialads_spark.engines.spark.reader import SparkReader
from socialads_spark.engines.spark.store import open_store
from socialads_spark.engines.spark.worker import OUTCOME_SCHEMA, PIECE_BYTES, Groups, Piece, decode
from socialads_spark.errors import InputError
from socialads_spark.lake.publish import RUN_KEY, Store
from socialads_spark.machine import size_text
from socialads_spark.settings import Settings
from socialads_spark.sources.parts import Change, Part, Source, table_source
from socialads_spark.sources.reading import Reading
from socialads_spark.storage.staging import InMemoryTable, StagedTable

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

# Dynamic allocation grants executors for waiting tasks, so a round has more tasks than cores.
TASKS_PER_CORE = 2
UNKNOWN_CORES = 16  # where the cluster's size is not known yet; more would ask for idle executors
PARTITION_BYTES = 32 << 20
MOST_UNSTAGED_BYTES = 800 << 20  # one graph, under Spark's default result limit of 1 GB
PAGERANK_STEPS = 10
COLLECTED_TABLES = ("ads", "allocation")  # any other may be too large for the driver's JVM
# Without the jar, classic Spark misses a class, and a Connect server the plugin for the message.
# Through Connect, graphframes-py 0.11 fails in its own class, jar or not.
_NO_GRAPHFRAMES = re.compile(r"graphframe|no handler found for extension", re.IGNORECASE)


class SparkEngine(Engine):
    name = "spark"
    round_bytes = 400 << 20
    holds_graphs = False

    def __init__(self, settings: Settings, spark: "SparkSession", is_new: bool = False) -> None:
        super().__init__(settings)
        self.spark, self._is_new = spark, is_new
        if not is_connect(spark):
            shipping.ship_wheel(spark)
        self._measure_width()
        self.staging = shipping.open_staging(spark, settings.staging, settings.storage_options)

    def _measure_width(self) -> None:
        self.width = self.settings.cores or TASKS_PER_CORE * _cluster_cores(self.spark)

    @property
    def cores(self) -> int:
        return self.settings.cores or self.width // TASKS_PER_CORE

    def open(self, table: Any, reading: Reading) -> Source:
        spark, options = self.spark, self.settings.storage_options
        with spark_errors(InputError, f"{reading.schema.name}: ", options):
            return SparkReader(reading, options, SparkListing(spark), spark, self._read).open(table)

    def _read(self, frame: "DataFrame", reading: Reading) -> Source:
        with self._explained():
            frame = narrowed(frame, reading)
            if reading.schema.name in COLLECTED_TABLES:
                parts = table_source(collect_arrow(frame)).parts
            else:
                parts = self._stage(frame, reading.thin)
        return Source.of(parts, arrow_schema(frame.schema))

    def _stage(self, frame: "DataFrame", thin: Change | None) -> list[Part]:
        """Read the rows once, so that a source that changes cannot give two answers."""
        stage_rows = functools.partial(worker.stage_partition, self.staging, thin)
        if self.staging.folder is None:
            # A partition's rows pass through the JVM's heap whole, so Spark must even them out.
            outcomes = frame.hint("rebalance").mapInArrow(stage_rows, OUTCOME_SCHEMA)
            rows: Any = outcomes.toLocalIterator(prefetchPartitions=True)
        else:
            rows = frame.mapInArrow(stage_rows, OUTCOME_SCHEMA).collect()
        partitions = itertools.groupby(rows, lambda row: row["task"])
        staged = (decode([row["payload"] for row in pieces]) for _, pieces in partitions)
        return [part for parts in staged for part in self.share_parts(parts)]

    def share(self, table: StagedTable) -> StagedTable:
        if not isinstance(table, InMemoryTable):
            return table
        return shipping.share_table(self.spark, self.staging, table.table)

    def unstaged_bytes(self, size: int) -> int:
        return 0 if self.staging.folder else size

    def check_graph_size(self, size: int) -> None:
        if self.unstaged_bytes(size) > MOST_UNSTAGED_BYTES:
            raise InputError(
                f"edges: a graph of {size_text(size)} is too large to pass through the driver. "
                "Give --staging, a folder that the driver and all executors can reach."
            )

    def _run_round(self, tasks: Sequence[Task[Outcome]]) -> Iterator[Outcome]:
        sizes = list(map(result_bytes, tasks))
        count = min(len(tasks), max(self.width, sum(sizes) // PARTITION_BYTES + 1))
        # Neighbouring tasks share a graph, so they go to one worker. The longer runs start first.
        runs = np.array_split(range(len(tasks)), count)
        spans = [(int(run[0]), int(run[-1]) + 1) for run in runs]
        groups = self._sendable([(a, pickle.dumps(list(tasks[a:b]))) for a, b in spans])
        # An executor holds a task's whole result on its heap, so large ones are spread out.
        is_large = max(sum(sizes[a:b]) for a, b in spans) > 2 * PARTITION_BYTES
        spread_over = sum(sizes) // PIECE_BYTES if is_large else 0
        collect = self._through_frame if is_connect(self.spark) else self._through_rdd
        pieces: list[dict[int, Any]] = [{} for _ in tasks]
        with self._explained():
            for (task, piece), payload in collect(groups, spread_over):
                pieces[task][piece] = payload
        self._measure_width()  # executors come and go
        for of_task in pieces:
            yield decode([of_task.pop(piece) for piece in range(len(of_task))])

    def _through_rdd(self, groups: Groups, spread_over: int) -> Iterable[Piece]:
        """Run a round with no query to plan and compile, which costs a new JVM half a second."""
        numbers = self.spark.sparkContext.parallelize(range(len(groups)), len(groups))
        pieces = numbers.mapPartitions(functools.partial(worker.run_groups, groups))
        return (pieces.partitionBy(spread_over, sum) if spread_over else pieces).collect()

    def _through_frame(self, groups: Groups, spread_over: int) -> Iterable[Piece]:
        numbers = self.spark.range(0, len(groups), 1, len(groups))
        pieces = numbers.mapInArrow(functools.partial(worker.run_rows, groups), OUTCOME_SCHEMA)
        if spread_over:
            pieces = pieces.repartition(spread_over, "task", "piece")
        for task, piece, payload in zip(*collect_arrow(pieces).columns, strict=True):
            yield (task.as_py(), piece.as_py()), payload.as_buffer()

    def _sendable(self, groups: Sequence[tuple[int, bytes]]) -> Groups:
        """Send large tasks as files, as Spark Connect takes a plan in one message of 128 MB."""
        size = sum(len(tasks) for _, tasks in groups)
        if not is_connect(self.spark) or size <= shipping.DIRECT_BYTES:
            return groups
        tables = ((a, pa.table({"tasks": pa.array([b], pa.large_binary())})) for a, b in groups)
        return [(first, self.share(InMemoryTable(table))) for first, table in tables]

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with spark_errors(SparkFailure, "Spark failed: ", self.settings.storage_options):
                yield
        except SparkFailure as error:
            text = str(error)
            if "ModuleNotFoundError" in text or "PYTHON_VERSION_MISMATCH" in text:
                raise InputError(
                    "The executors' Python needs socialads-spark, numpy, numba and pyarrow. "
                    "Install them there, or use --py-files, or point PYSPARK_PYTHON at a Python "
                    f"that has them. {text.strip().splitlines()[-1]}"
                ) from None
            if self.settings.staging and "FileNotFoundError" in text:
                raise InputError(
                    f"--staging: the executors cannot reach {self.staging.folder}. "
                    "Give a shared folder."
                ) from None
            raise

    def store(self, destination: Any) -> Store:
        settings = self.settings
        return open_store(self.spark, destination, settings.storage_options, settings.staging)

    def expect_writes(self) -> None:
        """Write a scratch table, as a new JVM takes seconds to load Delta's writer.

        Nobody reads the outcome: a real write meets any fault again, and reports it.
        """
        if self._is_new and (folder := self.staging.folder) and folder.local_path:
            store, row = self.store(folder.uri), pa.table({RUN_KEY: ["0"], "value": [0]})
            self.threads.submit(store.replace, "scratch", row, f"{RUN_KEY} = '0'")

    def present(self, table: pa.Table) -> "DataFrame":
        return create_frame(self.spark, table)

    def pagerank(self, graphs: Sequence[StagedTable], users: int) -> np.ndarray:
        """Each user's PageRank over the edges of all ads together."""
        emit = functools.partial(worker.follow_edges, list(graphs))
        numbers = self.spark.range(0, len(graphs), 1, len(graphs))
        edges = numbers.mapInArrow(emit, "src long, dst long")
        try:
            with self._explained():
                from graphframes import GraphFrame

                graph = GraphFrame(self.spark.range(users), edges.distinct())
                ranked = graph.pageRank(resetProbability=0.15, maxIter=PAGERANK_STEPS)
                rows = collect_arrow(ranked.vertices.select("id", "pagerank"))
                ranked.unpersist()
        except SparkFailure as error:
            if _NO_GRAPHFRAMES.search(str(error)):
                raise InputError(
                    "The pagerank baseline needs the graphframes-py wheel, and a session started "
                    f"with the jar {graphframes_package()}. Spark Connect needs 0.12 of both."
                ) from None
            raise
        # Spark adds in no fixed order; rounding keeps that from breaking ties.
        return rows.sort_by("id")["pagerank"].to_numpy().astype(np.float32)

    def close(self) -> None:
        super().close()
        shipping.close_staging(self.staging)


def _cluster_cores(spark: "SparkSession") -> int:
    if is_connect(spark):  # a client cannot ask
        return UNKNOWN_CORES
    setting = functools.partial(spark.conf.get, default=None)
    per_executor = int(setting("spark.executor.cores") or 1)
    expected = per_executor * int(setting("spark.executor.instances") or 0)
    if str(setting("spark.dynamicAllocation.enabled")).lower() == "true":
        most = per_executor * int(setting("spark.dynamicAllocation.maxExecutors") or UNKNOWN_CORES)
        expected = max(expected, min(most, UNKNOWN_CORES))
    return max(spark.sparkContext.defaultParallelism, 0 if is_local(spark) else expected)
