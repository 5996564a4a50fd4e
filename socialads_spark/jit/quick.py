"""Quicker ways to compile and load kernels, which reach into numba's private parts.

Importing this fails where a release of numba lacks one of them.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba.core import caching, codegen, compiler, config, cpu
from numba.core.runtime import rtsys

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


class Cache(caching.FunctionCache):
    """Load machine code without first importing all of numba's compiler, which takes 0.3 s."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def options(makes_arrays: bool, is_helper: bool) -> dict[str, Any]:
    """Return `njit`'s options for a kernel, or for a function that only kernels call.

    Only code that makes arrays or lists counts references to them, as that counting is slow both
    to compile and to run.
    """
    wrappers = {"no_cfunc_wrapper": True, "no_cpython_wrapper": is_helper}
    return {"pipeline_class": _Compiler, "_nrt": makes_arrays, **wrappers}


# Most of these are first used deep in a compilation, so a missing one is found here.
for _owner, _names in (
    (compiler.Compiler, ("define_pipelines", "compile_extra")),
    (codegen.JITCodeLibrary, ("_optimize_functions", "add_ir_module", "enable_object_caching")),
    (caching.FunctionCache, ("_load_overload", "_guard_against_spurious_io_errors")),
    (cpu.CPUTargetOptions, ("_nrt", "no_cfunc_wrapper", "no_cpython_wrapper")),
    (config, ("OPT", "LOOP_VECTORIZE")),
    (rtsys, ("initialize",)),
):
    operator.attrgetter(*_names)(_owner)
