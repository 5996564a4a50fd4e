"""Ordering numbers. Packed integers sort many times faster than argsort, with ties in order."""

import numpy as np


def descending(values: np.ndarray) -> np.ndarray:
    """Return the uint32 order of numbers that are not negative, compared as 32-bit floats."""
    keys = (~values.astype(np.float32, copy=False).view(np.uint32)).astype(np.uint64)
    keys <<= np.uint64(32)
    keys |= np.arange(len(keys), dtype=np.uint64)
    keys.sort()
    return keys.astype(np.uint32)


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the least value by which half of the weight is reached."""
    order = np.argsort(values, kind="stable")
    passed = np.cumsum(weights[order])
    return float(values[order[passed.searchsorted(passed[-1] / 2)]])
