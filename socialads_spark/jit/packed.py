"""A list of tuples of arrays that kernels can index, without numba's typed list.

A typed list takes seconds to compile, and counts references to every array at each access. This
one holds only the arrays' addresses and shapes, so whoever fills it must keep the arrays alive.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.core import types
from numba.extending import intrinsic

from socialads_spark.jit.compiled import kernel

ROW_WORDS = 256  # an array of one dimension takes seven


class Packed(NamedTuple):
    rows: np.ndarray  # uint64, [items, ROW_WORDS]
    like: Any  # an item, which tells the type of all


def packed_copies(item: Any, count: int) -> Packed:
    packed = Packed(np.zeros((count, ROW_WORDS), np.uint64), item)
    for number in range(count):
        put(packed, number, item)
    return packed


def _address(context: Any, builder: Any, packed_type: Any, packed: Any, number: Any) -> Any:
    rows_type, item_type = packed_type
    stored = context.get_data_type(item_type)
    if context.get_abi_sizeof(stored) > 8 * ROW_WORDS:
        raise TypeError(f"{item_type} is too large to pack")
    rows = context.make_array(rows_type)(context, builder, builder.extract_value(packed, 0))
    start = builder.gep(rows.data, [builder.mul(number, number.type(ROW_WORDS))])
    return builder.bitcast(start, stored.as_pointer())


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Return a value whose arrays have no owner, so that no kernel counts references to them."""
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo, array.parent = array.meminfo.type(None), array.parent.type(None)
        return array._getvalue()
    for place, member in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
        field = _borrowed(context, builder, member, builder.extract_value(value, place))
        value = builder.insert_value(value, field, place)
    return value


@intrinsic
def _store(typing_context: Any, packed: Any, number: Any, item: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, packed, *arguments[:2])
        context.pack_value(builder, item, _borrowed(context, builder, item, arguments[2]), address)
        return context.get_dummy_value()

    return (types.void(packed, types.int64, item), generate) if item == packed[1] else None


@intrinsic
def _load(typing_context: Any, packed: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, packed, *arguments)
        return context.unpack_value(builder, packed[1], address)

    return packed[1](packed, types.int64), generate


@kernel
def put(packed: Packed, number: int, item: Any) -> None:
    _store(packed, number, item)


# item_at(packed, number) returns an item, in a kernel.
item_at: Callable[..., Any] = _load
