"""User ids, and the dense indices that stand for them. Indices follow the order of the ids."""

import copy
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.compiled import kernel, prefetch
from socialads_spark.errors import InputError
from socialads_spark.sources.checks import Faults, as_integers, as_text, plain_integers
from socialads_spark.sources.nulls import AMONG_INTEGERS
from socialads_spark.sources.parts import Source
from socialads_spark.sources.spellings import (
    find_ids,
    long_integers,
    one_spelling_each,
    rounded_among,
    rounding_fault,
)
from socialads_spark.sources.staging import Staging

DENSE = 8  # integers that span at most this many times their number are marked, and not hashed
_ONES = np.array([byte.bit_count() for byte in range(256)], np.uint32)


def distinct_ids(columns: Iterable[pa.ChunkedArray]) -> pa.ChunkedArray:
    """The sorted ids of all columns, as text if any column is. Memory follows the distinct ids."""
    waiting: list[pa.ChunkedArray] = []
    merged = unmerged = 0
    for column in columns:
        waiting.append(column.drop_null())
        unmerged += len(column)
        if unmerged > max(4 * merged, 1 << 22):
            waiting = [_distinct(waiting)]
            merged, unmerged = len(waiting[0]), 0
    return _distinct(waiting)


class SeenIds:
    """Distinct ids. Integers from 0 up to `span` take a bit each."""

    def __init__(self, span: int) -> None:
        self._is_seen, self._end = np.zeros(span, np.bool_), 0  # untouched pages cost nothing

    def unmarked(self, columns: Iterable[pa.ChunkedArray]) -> Iterator[pa.ChunkedArray]:
        """Mark the ids of the columns that fit the span, and yield the other columns."""
        for column in columns:
            if column.type == pa.int64() and len(column) and not column.null_count:
                ids = column.to_numpy()
                if ids.min() >= 0 and (highest := int(ids.max())) < len(self._is_seen):
                    self._is_seen[ids], self._end = True, max(self._end, highest + 1)
                    continue
            yield column

    def bits(self) -> np.ndarray:
        return np.packbits(self._is_seen[: self._end])


def graph_users(ids: pa.ChunkedArray, edges: Source, faults: Faults) -> pa.ChunkedArray:
    """Return the edges' distinct ids with one spelling of each, and refuse any that lost digits."""
    if not edges.is_meant and (twins := rounded_among(long_integers(ids))):
        faults.add(*rounding_fault("edges", "src` or `dst", twins))
    return one_spelling_each(ids)


def _distinct(columns: list[pa.ChunkedArray]) -> pa.ChunkedArray:
    if any(column.type != pa.int64() for column in columns):
        chunks = [chunk for column in columns for chunk in as_text(column).chunks]
        ids = pc.unique(pa.chunked_array(chunks, pa.large_string()))
        return pa.chunked_array([ids.take(pc.sort_indices(ids))])
    arrays = [chunk.to_numpy() for column in columns for chunk in column.chunks if len(chunk)]
    if not arrays:
        return pa.chunked_array([], pa.int64())
    low, high = min(int(a.min()) for a in arrays), max(int(a.max()) for a in arrays)
    if high - low < DENSE * sum(map(len, arrays)):
        present = np.zeros(high - low + 1, np.bool_)
        for array in arrays:
            present[array - low if low else array] = True
        return pa.chunked_array([np.flatnonzero(present) + low])
    values = np.sort(np.concatenate(arrays))
    return pa.chunked_array([values[np.append(True, values[1:] != values[:-1])]])


def _refuse_null_words(ids: pa.ChunkedArray) -> None:
    """Only all the ids together can tell whether `NULL` is a name."""
    is_word = pc.is_in(ids, pa.array(AMONG_INTEGERS, ids.type))
    words = ids.filter(is_word).to_pylist()
    if 0 < len(words) < len(ids) and plain_integers(ids.filter(pc.invert(is_word))) is not None:
        raise InputError(
            f"The user ids (`src`, `dst`, `user_id`) are integers but for {words}, which stands "
            "for null. Fill those in, or drop their rows."
        )


class UserIndex:
    def __init__(self, ids: pa.ChunkedArray) -> None:
        if ids.type != pa.int64():
            _refuse_null_words(ids)
        self.ids = ids
        self._words: Any = None
        self._is_unbroken = False
        if ids.type == pa.int64() and len(ids):
            self._low, self._high = ids[0].as_py(), ids[-1].as_py()
            self._is_unbroken = self._high - self._low + 1 == len(ids)
            if not self._is_unbroken and self._high - self._low < DENSE * len(ids):
                self._words = _ranked_bits(ids.to_numpy() - self._low)

    @staticmethod
    def of_indices(users: int) -> "UserIndex":
        """Return one for tasks, that finds in a column which has indices already."""
        index = UserIndex(pa.chunked_array([[0]]))
        index._high = users - 1
        return index

    def for_tasks(self, staging: Staging) -> "UserIndex | None":
        """Return, if it is dense, a copy without the ids. It finds only where all are there."""
        if not self.is_dense:
            return None
        light = copy.copy(self)
        light.ids = pa.chunked_array([], pa.int64())
        light._words = None if self._is_unbroken else staging.hold(self._words)
        return light

    @property
    def is_dense(self) -> bool:
        """If not, each call of `find` hashes all the ids: give it many at once."""
        return self._is_unbroken or self._words is not None

    def matching(self, column: pa.ChunkedArray) -> pa.ChunkedArray:
        """The column in the type of the ids. Text matches the integer that it spells."""
        if column.type == self.ids.type:
            return column
        return as_integers(column) if self.ids.type == pa.int64() else as_text(column)

    def find(self, column: pa.ChunkedArray) -> np.ndarray:
        """int32 indices; -1 for an id that is not there."""
        column = self.matching(column)
        if self.is_dense and len(column) and not column.null_count:
            values = column.to_numpy()
            if self._low <= values.min() and values.max() <= self._high:
                places = np.empty(len(values), np.int32)
                if self._is_unbroken:
                    return np.subtract(values, self._low, out=places, casting="unsafe")
                self._words = _read_only(self._words)  # a task loads them once
                _rank(self._words, _read_only(values), self._low, places)
                return places
        return find_ids(column, self.ids)


def _read_only(array: Any) -> np.ndarray:
    """Return an array as a mapped file gives it, so that numba compiles a kernel once."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def _ranked_bits(ascending: np.ndarray) -> np.ndarray:
    """Return for each 32 integers a word with a bit for each of these, and the count before it.

    It is a sixteenth of a table of all ranks, and so stays in the processor's cache.
    """
    is_there = np.zeros(-(-(ascending[-1] + 1) // 32) * 32, np.bool_)
    is_there[ascending] = True
    bits = np.packbits(is_there, bitorder="little")
    counts = np.add.reduceat(_ONES[bits], np.arange(0, len(bits), 4))
    return np.stack([bits.view("<u4"), counts.cumsum(dtype=np.uint32) - counts], axis=1)


@kernel
def _rank(words: np.ndarray, ids: np.ndarray, low: int, places: np.ndarray) -> None:
    """Fill `places` with each id's rank by the `words` of `_ranked_bits`, or with -1."""
    for i in range(len(ids)):
        prefetch(words, (ids[min(i + 24, len(ids) - 1)] - low) >> 5 << 1)
        word, bit = np.uint64(ids[i] - low) >> np.uint64(5), (ids[i] - low) & 31
        bits = np.int64(words[word, 0])
        count = bits & ((1 << bit) - 1)  # of its ones, added in pairs, then fours, then bytes
        count -= (count >> 1) & 0x55555555
        count = (count & 0x33333333) + ((count >> 2) & 0x33333333)
        count = (((count + (count >> 4)) & 0x0F0F0F0F) * 0x01010101 >> 24) & 63
        places[i] = words[word, 1] + count if bits >> bit & 1 else -1
