"""A binary heap with the least entry first, as numba's `heapq` takes seconds to compile.

It is a float64 array of [1 + capacity, 3]. Row 0 holds the number of entries.
"""

import numpy as np

from socialads_spark.jit.compiled import helper

Entry = tuple[float, float, float]


def new_heap(capacity: int) -> np.ndarray:
    return np.zeros((1 + capacity, 3))  # unused pages are free


@helper
def _at(heap: np.ndarray, row: int) -> Entry:
    return heap[row, 0], heap[row, 1], heap[row, 2]


@helper
def least(heap: np.ndarray) -> Entry:
    """Return the first entry, or one that comes after any other."""
    return _at(heap, np.int64(1)) if heap[0, 0] else (np.inf, np.inf, np.inf)


@helper
def _set(heap: np.ndarray, row: int, entry: Entry) -> None:
    heap[row, 0], heap[row, 1], heap[row, 2] = entry


@helper
def push(heap: np.ndarray, entry: Entry) -> None:
    heap[0, 0] += 1
    row = int(heap[0, 0])
    while row > 1 and entry < _at(heap, row >> 1):
        _set(heap, row, _at(heap, row >> 1))
        row >>= 1
    _set(heap, row, entry)


@helper
def pop(heap: np.ndarray) -> int:
    """Remove the first entry, and return its last figure, which names it."""
    name, end, row = int(heap[1, 2]), int(heap[0, 0]), int(np.int64(1))
    last, heap[0, 0] = _at(heap, end), end - 1
    while 2 * row < end:
        child = 2 * row
        child += child + 1 < end and _at(heap, child + 1) < _at(heap, child)
        if last < _at(heap, child):
            break
        _set(heap, row, _at(heap, child))
        row = child
    _set(heap, row, last)
    return name
