"""A graph as a table, which is how it passes between tasks."""

from collections.abc import Iterable

import numpy as np

from socialads_spark.diffusion.graph import NODE, SLOT, Graph, read_only
from socialads_spark.sources.staging import StagedTable, Staging, load_arrays


def stage_graph(
    staging: Staging, pieces: Iterable[Iterable[np.ndarray]], topics: int
) -> StagedTable:
    """`pieces` has those of each of the graph's arrays."""
    return staging.put_arrays([*pieces, [np.array([topics], np.int64)]])


def load_graph(staged: StagedTable) -> Graph:
    nodes, slots, chances, envelope, (topics,) = load_arrays(
        staged, NODE, SLOT, np.float32, np.float32, np.int64
    )
    return read_only(nodes, slots, chances.reshape(len(envelope), topics), envelope)
