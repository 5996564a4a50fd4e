"""User ids, and the dense indices that stand for them. Indices follow the order of the ids."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike

from socialads_spark.errors import InputError
from socialads_spark.jit.compiled import as_read_only, kernel
from socialads_spark.jit.intrinsics import prefetch
from socialads_spark.sources.columns.checks import Faults, as_integers, as_text, plain_integers
from socialads_spark.sources.columns.nulls import AMONG_INTEGERS
from socialads_spark.sources.columns.spellings import (
    find_ids,
    long_integers,
    one_spelling_each,
    rounded_among,
    rounding_fault,
)
from socialads_spark.sources.parts import Source

DENSE = 8  # integers that span at most this many times their number are marked, and not hashed
_ONES = np.array([byte.bit_count() for byte in range(256)], np.uint32)


class IdSet:
    """Distinct ids, in memory that follows their number. Integers under `span` take a bit each."""

    def __init__(self, span: int = 0) -> None:
        self._is_marked, self._end = np.zeros(span, np.bool_), 0  # untouched pages cost nothing
        self._columns, self._merged, self._unmerged = list[pa.ChunkedArray](), 0, 0

    def add(self, column: pa.ChunkedArray) -> None:
        column = column.drop_null()
        if len(self._is_marked) and len(column) and column.type == pa.int64():
            ids = column.to_numpy()
            if ids.min() >= 0 and (highest := int(ids.max())) < len(self._is_marked):
                self._is_marked[ids], self._end = True, max(self._end, highest + 1)
                return
        self._columns.append(column)
        self._unmerged += len(column)
        if self._unmerged > max(4 * self._merged, 1 << 22):
            self._columns = [self.listed()]
            self._merged, self._unmerged = len(self._columns[0]), 0

    def listed(self) -> pa.ChunkedArray:
        """Return the ids that have no bit: sorted, and as text if any column was."""
        return _distinct(self._columns)

    def bits(self) -> np.ndarray:
        return np.packbits(self._is_marked[: self._end])


def distinct_ids(columns: Iterable[pa.ChunkedArray]) -> pa.ChunkedArray:
    """The sorted ids of all columns, as text if any column is."""
    ids = IdSet()
    for column in columns:
        ids.add(column)
    return ids.listed()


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


class DenseIds(NamedTuple):
    """Integer ids that fill much of their span, in a form that is cheap to send to every task."""

    low: int
    high: int
    words: ArrayLike | None = None  # of `_ranked_bits`; None where no id is missing

    def held(self, hold: Callable[[np.ndarray], ArrayLike]) -> "DenseIds":
        """Return the same, with the words wherever `hold` keeps them."""
        return self if self.words is None else self._replace(words=hold(np.asarray(self.words)))

    def matching(self, column: pa.ChunkedArray) -> pa.ChunkedArray:
        return column if column.type == pa.int64() else as_integers(column)

    def find(self, column: pa.ChunkedArray) -> np.ndarray | None:
        """Return int32 indices, with -1 in the gaps, unless an id is null or outside the span."""
        if not len(column) or column.null_count:
            return None
        values, places = as_read_only(column.to_numpy()), np.empty(len(column), np.int32)
        if values.min() < self.low or values.max() > self.high:
            return None
        if self.words is None:
            return np.subtract(values, self.low, out=places, casting="unsafe")
        _rank(as_read_only(self.words), values, self.low, places)
        return places


class UserIndex:
    def __init__(self, ids: pa.ChunkedArray) -> None:
        self.ids = ids
        self.dense: DenseIds | None = None  # without it `find` hashes all the ids: give it many
        if ids.type != pa.int64():
            _refuse_null_words(ids)
        elif len(ids) and (high := ids[-1].as_py()) - (low := ids[0].as_py()) < DENSE * len(ids):
            words = _ranked_bits(ids.to_numpy() - low) if high - low >= len(ids) else None
            self.dense = DenseIds(low, high, words)

    def matching(self, column: pa.ChunkedArray) -> pa.ChunkedArray:
        """The column in the type of the ids. Text matches the integer that it spells."""
        if column.type == self.ids.type:
            return column
        return as_integers(column) if self.ids.type == pa.int64() else as_text(column)

    def find(self, column: pa.ChunkedArray) -> np.ndarray:
        """int32 indices; -1 for an id that is not there."""
        column = self.matching(column)
        places = self.dense.find(column) if self.dense else None
        return find_ids(column, self.ids) if places is None else places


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
