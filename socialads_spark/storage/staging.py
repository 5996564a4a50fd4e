"""Tables that tasks leave for one another: in memory, or as files that workers memory-map."""

import functools
import uuid
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike, DTypeLike

from socialads_spark.storage.copies import mapped_copy
from socialads_spark.storage.locations import Location

ALIGNMENT = 64
REMOVAL_TRIES = 3  # a task that still runs may add a file to a folder that is being removed
Spans = tuple[tuple[int, int], ...]  # (start, bytes)


class StagedTable(Protocol):
    def load(self) -> pa.Table: ...


@dataclass(frozen=True)
class InMemoryTable:
    """In memory. It travels whole with whatever refers to it."""

    table: pa.Table

    def load(self) -> pa.Table:
        return self.table


@dataclass(frozen=True)
class StagedFile:
    location: Location
    spans: Spans | None = None  # of bare arrays; None for an Arrow file

    def load(self) -> pa.Table:
        return open_staged(self.location, self.spans)


@dataclass(frozen=True)
class _StagedArray:
    table: StagedTable
    dtype: np.dtype
    shape: tuple[int, ...]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        array = load_arrays(self.table, self.dtype)[0].reshape(self.shape)
        return array.copy() if copy else array


@dataclass(frozen=True)
class Staging:
    folder: Location | None = None  # None holds tables in memory

    def put(self, table: pa.Table) -> StagedTable:
        if self.folder is None:
            return InMemoryTable(table)
        location, file = _create(self.folder)
        with file, pa.ipc.new_file(file, table.schema) as out:
            out.write_table(table)
        return StagedFile(location)

    def put_arrays(self, arrays: Sequence[Iterable[np.ndarray]]) -> StagedTable:
        """Join each array from its pieces, for `load_arrays`. A file takes them one by one."""
        if self.folder is None:
            joined = ([_as_bytes(piece) for piece in pieces] for pieces in arrays)
            whole = (each[0] if len(each) == 1 else np.concatenate(each) for each in joined)
            return InMemoryTable(_as_cells(map(pa.py_buffer, whole)))
        (location, file), spans = _create(self.folder), []
        with file:
            for pieces in arrays:
                file.write(bytes(-file.tell() % ALIGNMENT + ALIGNMENT))
                start = file.tell()
                for piece in pieces:
                    file.write(_as_bytes(piece))
                spans.append((start, file.tell() - start))
        return StagedFile(location, tuple(spans))

    def hold(self, array: np.ndarray) -> ArrayLike:
        """Stage an array, which `np.asarray` then loads."""
        if self.folder is None:
            return array
        return _StagedArray(self.put_arrays([[array]]), array.dtype, array.shape)

    def remove(self) -> None:
        open_staged.cache_clear()
        if self.folder:
            filesystem, path = self.folder.filesystem()
            for _ in range(REMOVAL_TRIES):
                with suppress(OSError):
                    return filesystem.delete_dir(path)


def discard(staged: object) -> None:
    """Remove the file, if there is one, of a staged table or array that nobody will load again."""
    table = staged.table if isinstance(staged, _StagedArray) else staged
    if isinstance(table, StagedFile):
        filesystem, path = table.location.filesystem()
        with suppress(OSError):  # it then goes with its folder
            filesystem.delete_file(path)


def load_arrays(staged: StagedTable, *dtypes: DTypeLike) -> list[np.ndarray]:
    """Return the arrays that `put_arrays` staged, without copying them."""
    arrays = []
    for column, dtype in zip(staged.load().columns, dtypes, strict=True):
        _, offsets, data = column.chunk(0).buffers()  # indexing the cell would copy it
        count = np.frombuffer(offsets, np.int64)[1] // np.dtype(dtype).itemsize
        arrays.append(np.frombuffer(data or b"", dtype, count))
    return arrays


@functools.lru_cache(maxsize=2)
def open_staged(location: Location, spans: Spans | None = None) -> pa.Table:
    """Consecutive tasks mostly want the same file. Whoever runs them clears this cache after."""
    content = _mapped(location)
    if spans is None:
        return pa.ipc.open_file(content).read_all()
    return _as_cells(content.slice(*span) for span in spans)


def _mapped(location: Location) -> pa.Buffer:
    if location.local_path:
        with suppress(OSError):  # some mounted file systems cannot be mapped
            return pa.memory_map(location.path).read_buffer()
    return mapped_copy(location)


def _create(folder: Location) -> tuple[Location, pa.NativeFile]:
    """A name of its own for each attempt: a retried task cannot spoil a file that is in use."""
    location = folder.child(f"{uuid.uuid4().hex}.arrow")
    filesystem, path = location.filesystem()
    return location, filesystem.open_output_stream(path)


def _as_bytes(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def _as_cells(buffers: Iterable[pa.Buffer]) -> pa.Table:
    def cell(buffer: pa.Buffer) -> pa.Array:
        offsets = pa.py_buffer(np.array([0, buffer.size], np.int64))
        return pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, buffer])

    return pa.table({str(number): cell(buffer) for number, buffer in enumerate(buffers)})
