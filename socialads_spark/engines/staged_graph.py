"""A graph as a table, which is how it passes between tasks."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from socialads_spark.diffusion.branching import BLOCK_EDGES, Hold
from socialads_spark.diffusion.graph import NODE, SLOT, Graph, read_only
from socialads_spark.storage.locations import Location
from socialads_spark.storage.staging import StagedFile, StagedTable, Staging, load_arrays


def stage_graph(
    staging: Staging, pieces: Iterable[Iterable[np.ndarray]], topics: int
) -> StagedTable:
    """`pieces` has those of each of the graph's arrays."""
    return staging.put_arrays([*pieces, [np.array([topics], np.int64)]])


@contextmanager
def holding(graph: StagedTable) -> Iterator[Hold]:
    """Give a place for a sweep's arrays: on disk, if the graph may be larger than the memory."""
    if not isinstance(graph, StagedFile) or load_graph(graph).edges <= BLOCK_EDGES:
        yield np.asarray
        return
    with tempfile.TemporaryDirectory(prefix="socialads-") as folder:
        yield Staging(Location.parse(folder)).hold


def load_graph(staged: StagedTable) -> Graph:
    nodes, slots, chances, envelope, (topics,) = load_arrays(
        staged, NODE, SLOT, np.float32, np.float32, np.int64
    )
    return read_only(nodes, slots, chances.reshape(len(envelope), topics), envelope)
