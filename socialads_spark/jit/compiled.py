"""How every kernel is compiled."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event

from socialads_spark.jit.kernel_cache import PACKAGE, with_lasting_source

Function = Callable[..., Any]

try:
    from socialads_spark.jit.quick import Cache, options

    _IS_STOCK = False
except (ImportError, AttributeError) as error:
    _IS_STOCK = True
    logging.getLogger(PACKAGE).warning(
        "numba %s has changed (%s), so kernels are compiled in its stock way. The results are the "
        "same, but runs are slower. Upgrade socialads-spark, or install an older numba.",
        numba.__version__,
        error,
    )


def _njit(function: Function, makes_arrays: bool, is_helper: bool) -> Any:
    # No fastmath: results must not depend on the processor that runs a task.
    settings = {} if _IS_STOCK else options(makes_arrays, is_helper)
    return numba.njit(error_model="numpy", nogil=not is_helper, **settings)(function)


def kernel(function: Function, makes_arrays: bool = False) -> Function:
    """Compile without the GIL, and keep the machine code on disk where that is possible."""
    lasting = with_lasting_source(function)
    compiled = _njit(lasting or function, makes_arrays, is_helper=False)
    with suppress(RuntimeError):  # no cache folder is writable
        if lasting and _IS_STOCK:
            compiled.enable_caching()
        elif lasting:
            compiled._cache = Cache(lasting)
    # A task names it, as numba would send its code, and each executor compile that in every run.
    compiled.__reduce_ex__ = lambda protocol: function.__name__
    return compiled


def helper(function: Function, makes_arrays: bool = False) -> Function:
    """Compile a function that only kernels call, and whose code is cached with theirs."""
    return _njit(function, makes_arrays, is_helper=True)


def allocating_kernel(function: Function) -> Function:
    return kernel(function, makes_arrays=True)


def allocating_helper(function: Function) -> Function:
    return helper(function, makes_arrays=True)


def awaits_caching(compiled: Any) -> bool:
    """Say whether a kernel has a cache, and nothing in it."""
    source, folder = Path(compiled.py_func.__code__.co_filename), compiled.stats.cache_path
    indexes = Path(folder or "").glob(f"{source.stem}.{compiled.__name__}-*.nbi")
    return bool(folder) and not any(indexes)


class _Announcer(event.Listener):
    def __init__(self, announce: Callable[[], None]) -> None:
        self._announce = announce

    def on_start(self, _: event.Event) -> None:
        self._announce()

    def on_end(self, _: event.Event) -> None:
        pass


def announcing(announce: Callable[[], None]) -> AbstractContextManager[Any]:
    """Call `announce` whenever this process starts to compile a function within the block."""
    return event.install_listener("numba:compile", _Announcer(announce))


def as_input(array: Any, dtype: type) -> np.ndarray:
    """numba compiles a kernel anew for a read-only or strided array, so it is given neither."""
    return np.require(array, dtype, ["C", "W"])


def as_read_only(array: Any) -> np.ndarray:
    """Return an array as a mapped file gives it, for a kernel that may be given either."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
