"""How every kernel is compiled."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

# No fastmath: results must not depend on the processor that runs a task.
_OPTIONS = {"nogil": True, "error_model": "numpy"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile without the GIL, and keep the machine code on disk where that is possible."""
    if Path(inspect.getfile(function)).is_file():  # numba cannot cache from a zip or a wheel
        try:
            return numba.njit(cache=True, **_OPTIONS)(function)
        except RuntimeError:  # no cache folder is writable
            pass
    return numba.njit(**_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, and whose code is cached with theirs."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def hot_helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that makes no array, without counting references to those that it gets.

    That counting is atomic, and would cost more than the work of a helper that runs for each seed.
    """
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(**options, **_OPTIONS)(function)


def as_input(array: Any, dtype: type) -> np.ndarray:
    """numba compiles a kernel anew for a read-only or strided array, so it is given neither."""
    return np.require(array, dtype, ["C", "W"])


@intrinsic
def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        int32 = ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [address.type, int32, int32, int32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        builder.call(function, [address, int32(0), int32(3), int32(1)])  # read, keep, data
        return context.get_dummy_value()

    return types.void(array, types.uint64), generate


# prefetch(array, index) starts to load array[index] into the cache, and does not wait for it.
prefetch: Callable[..., None] = _prefetch
