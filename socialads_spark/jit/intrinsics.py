"""The processor's instructions that kernels need, and that numba has no word for."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

VECTOR = 4  # doubles in one instruction
_INT32 = ir.IntType(32)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, of: ir.Type) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), of.as_pointer())


@intrinsic
def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, arguments[0], arguments[1], ir.IntType(8))
        kind, name = (
            ir.FunctionType(ir.VoidType(), [address.type, *[_INT32] * 3]),
            "llvm.prefetch.p0",
        )
        function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
        builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])  # read, keep, data
        return context.get_dummy_value()

    return types.void(array, types.uint64), generate


@intrinsic
def _lessen(typing_context: Any, products: Any, at: Any, shares: Any, start: Any, by: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        doubles, singles = (ir.VectorType(of, VECTOR) for of in (ir.DoubleType(), ir.FloatType()))
        target = _address(context, builder, products, arguments[0], arguments[1], doubles)
        source = _address(context, builder, shares, arguments[2], arguments[3], singles)
        factors = doubles([0.0] * VECTOR)
        for lane in range(VECTOR):
            factors = builder.insert_element(factors, arguments[4], _INT32(lane))
        taken = builder.fmul(factors, builder.fpext(builder.load(source, align=4), doubles))
        left = builder.fsub(doubles([1.0] * VECTOR), taken)
        builder.store(builder.fmul(builder.load(target, align=8), left), target, align=8)
        return context.get_dummy_value()

    return types.void(products, types.uint64, shares, types.uint64, types.float64), generate


# prefetch(array, index) starts to load array.flat[index] into the cache, and does not wait for it.
prefetch: Callable[..., None] = _prefetch
# lessen(products, at, shares, start, by) multiplies VECTOR float64 products from `at` on, each by 1
# less `by` times a float32 share from `start` on. Both arrays are contiguous, and counted flat.
lessen: Callable[..., None] = _lessen
