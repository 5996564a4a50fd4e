"""How every kernel is compiled."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import caching, compiler, config, event
from numba.core.runtime import rtsys

from socialads_spark.jit.kernel_cache import with_lasting_source

Function = Callable[..., Any]

# Kernels have neither closures nor expressions on whole arrays.
_UNUSED_PASSES = ("inline_closure_likes", "nopython_rewrites")


def _add_module(add: Callable[[ir.Module], None], module: ir.Module) -> None:
    """Keep the optimiser from the code that unpacks Python's arguments, which is long and cheap."""
    for function in module.functions:
        if function.name.startswith("_ZN7cpython") and not function.is_declaration:
            function.attributes.add("noinline")
            function.attributes.add("optnone")
    add(module)


def _with_roomy_stack(function: Function) -> Function:
    """Ask for a frame so large that Python maps a new piece of stack, with room for all callees.

    Its usual pieces have 16 KB, and each call that crosses their edge maps one and unmaps it. A
    compiler calls so deeply that this can take a fifth of its time.
    """
    function.__code__ = function.__code__.replace(co_stacksize=1 << 16)
    return function


class _Compiler(compiler.Compiler):
    """Leave out the parts of LLVM's work that make these kernels no faster.

    Its pass over the module repeats that over each function, and their loops wait on memory, which
    neither vectors nor the highest level of optimisation help.
    """

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0].name() not in _UNUSED_PASSES]
        pipeline.finalize()
        return [pipeline]

    @_with_roomy_stack
    def compile_extra(self, function: Function) -> Any:
        library = self.state.targetctx.codegen().create_library(function.__qualname__)
        library.enable_object_caching()
        library._optimize_functions = lambda module: None
        library.add_ir_module = partial(_add_module, library.add_ir_module)
        self.state.library = library
        usual = config.OPT, config.LOOP_VECTORIZE  # numba's lock keeps other compilers out
        config.OPT, config.LOOP_VECTORIZE = min(config.OPT, 2), False
        try:
            return super().compile_extra(function)
        finally:
            config.OPT, config.LOOP_VECTORIZE = usual


class _Cache(caching.FunctionCache):
    """Load machine code without first importing all of numba's compiler, which takes 0.3 s."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


# No fastmath: results must not depend on the processor that runs a task.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": _Compiler}


def kernel(function: Function, makes_arrays: bool = False) -> Function:
    """Compile without the GIL, and keep the machine code on disk where that is possible.

    Only code that makes arrays or lists counts references to them, as that counting is slow both
    to compile and to run.
    """
    options = _OPTIONS | {"nogil": True, "_nrt": makes_arrays}
    lasting = with_lasting_source(function)
    compiled = numba.njit(**options)(lasting or function)
    if lasting:
        with suppress(RuntimeError):  # no cache folder is writable
            compiled._cache = _Cache(lasting)
    # A task names it, as numba would send its code, and each executor compile that in every run.
    compiled.__reduce_ex__ = lambda protocol: function.__name__
    return compiled


def helper(function: Function, makes_arrays: bool = False) -> Function:
    """Compile a function that only kernels call, and whose code is cached with theirs."""
    return numba.njit(no_cpython_wrapper=True, _nrt=makes_arrays, **_OPTIONS)(function)


def allocating_kernel(function: Function) -> Function:
    return kernel(function, makes_arrays=True)


def allocating_helper(function: Function) -> Function:
    return helper(function, makes_arrays=True)


def awaits_caching(compiled: Any) -> bool:
    """Say whether a kernel has a cache, and nothing in it that is as new as its source."""
    source, folder = Path(compiled.py_func.__code__.co_filename), compiled.stats.cache_path
    indexes = Path(folder or "").glob(f"{source.stem}.{compiled.__name__}-*.nbi")
    return bool(folder) and all(file.stat().st_mtime < source.stat().st_mtime for file in indexes)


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
