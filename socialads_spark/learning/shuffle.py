"""Regrouping rows between two rounds of tasks, as Spark's shuffle does.

Each task of the first round partitions its rows, and each of the second gathers one bucket. The
number of buckets must follow from the data alone, so that every engine sums in the same order.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np
import pyarrow as pa

from socialads_spark.diffusion.layout import sort_into_bins
from socialads_spark.engines.base import Engine
from socialads_spark.sources.parts import TablePart
from socialads_spark.storage.staging import Staging

Pieces = Sequence[TablePart]


def partition(staging: Staging, rows: pa.Table, bucket: np.ndarray, buckets: int) -> Pieces:
    """Stage rows, and return the piece of each bucket. Those of bucket -1 are dropped."""
    order, starts = sort_into_bins(bucket + 1, buckets + 1)
    table, starts = staging.put(rows.take(order[starts[1] :])), starts[1:] - starts[1]
    return [TablePart(table, start, stop - start) for start, stop in pairwise(starts.tolist())]


def by_bucket(engine: Engine, partitions: Iterable[Pieces]) -> list[Pieces]:
    """Turn each task's pieces into each bucket's."""
    return list(zip(*map(engine.share_parts, partitions), strict=True))


def gather(pieces: Pieces) -> pa.Table:
    return pa.concat_tables(piece.table.load().slice(piece.start, piece.rows) for piece in pieces)
