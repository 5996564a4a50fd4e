"""Sorting by packed integers, which is many times faster than argsort and breaks ties in order."""

import numpy as np


def descending(values: np.ndarray) -> np.ndarray:
    """Return the uint32 order of numbers that are not negative, compared as 32-bit floats."""
    keys = (~values.astype(np.float32, copy=False).view(np.uint32)).astype(np.uint64)
    keys <<= np.uint64(32)
    keys |= np.arange(len(keys), dtype=np.uint64)
    keys.sort()
    return keys.astype(np.uint32)
