"""What has been worked out on a network's graphs, and is kept for later steps and days."""

import threading
from collections import OrderedDict
from collections.abc import Hashable

import numpy as np

MOST_ARRAYS = 512  # in a small network, each ad has sweeps of its own
LEAST_BYTES, BYTES_A_USER = 192 << 20, 256  # a large network's day asks for up to eight sweeps


class Memo:
    """The arrays that were last used, up to a fixed size. It travels to a worker empty."""

    def __init__(self, most_bytes: int, is_lasting: bool) -> None:
        self._most_bytes, self._is_lasting, self._lock = most_bytes, is_lasting, threading.Lock()
        self._arrays, self._passing = OrderedDict[Hashable, np.ndarray](), set[Hashable]()

    def __reduce__(self) -> tuple[type, tuple[int, bool]]:
        return Memo, (self._most_bytes, self._is_lasting)

    def end_day(self) -> None:
        """Free the arrays that no later day will ask for."""
        with self._lock:
            while self._passing:
                self._arrays.pop(self._passing.pop(), None)

    def get(self, key: Hashable) -> np.ndarray | None:
        with self._lock:
            if key in self._arrays:
                self._arrays.move_to_end(key)
            return self._arrays.get(key)

    def put(self, key: Hashable, array: np.ndarray, may_recur: bool) -> None:
        with self._lock:
            self._arrays[key] = array
            if not (may_recur and self._is_lasting):
                self._passing.add(key)
            while len(self._arrays) > MOST_ARRAYS or (
                sum(own.nbytes for own in self._arrays.values()) > self._most_bytes
            ):
                self._arrays.popitem(last=False)
