"""Arrays as staged tables, which workers read without a copy."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from socialads_spark.engines.base import Engine
from socialads_spark.jit.compiled import as_read_only
from socialads_spark.storage.staging import InMemoryTable, StagedTable

Arrays = TypeVar("Arrays")


def pack(arrays: Any) -> pa.Table:
    """A NamedTuple of vectors and matrices, as one row of lists."""
    columns = {}
    for name, array in arrays._asdict().items():
        values = as_rows(array) if array.ndim == 2 else pa.array(array)
        columns[name] = pa.LargeListArray.from_arrays([0, len(array)], values)
    return pa.table(columns)


def unpack(kind: Callable[..., Arrays], staged: StagedTable) -> Arrays:
    table = staged.load()
    return kind(**{name: as_array(table[name].chunk(0).values) for name in table.column_names})


def share_array(engine: Engine, array: np.ndarray) -> StagedTable:
    """Hand a vector or a matrix of the driver's to every worker."""
    values = as_rows(array) if array.ndim == 2 else array
    return engine.share(InMemoryTable(pa.table({"values": values})))


def load_array(staged: StagedTable) -> np.ndarray:
    return as_array(staged.load()["values"])


def as_rows(matrix: np.ndarray) -> pa.Array:
    return pa.FixedSizeListArray.from_arrays(matrix.ravel(), matrix.shape[1])


def as_array(column: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Always read-only, so that a kernel is compiled for one kind of array."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if pa.types.is_fixed_size_list(column.type):
        return as_array(column.flatten()).reshape(len(column), column.type.list_size)
    return as_read_only(column.to_numpy())


def starts_of(counts: np.ndarray) -> np.ndarray:
    """Where each run begins, and after them the total."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])
