import heapq

import numpy as np
import pytest
from numba.core.errors import TypingError

from socialads_spark.jit.compiled import allocating_kernel, kernel
from socialads_spark.jit.packed import item_at, packed_copies, put
from socialads_spark.selection.heap import least, new_heap, pop, push


@kernel
def replay(heap, entries, is_push, names):
    for k in range(len(entries)):
        if is_push[k] or least(heap)[0] == np.inf:
            push(heap, (entries[k, 0], entries[k, 1], entries[k, 2]))
        else:
            names[k] = pop(heap)


def last_of_second(packed, number):
    return item_at(packed, number)[1][-1]


@pytest.mark.parametrize("share", [0.4, 0.6])
def test_the_heap_pops_as_heapq_does(share):
    rng, plain, wanted = np.random.default_rng(0), [], np.full(2000, -1)
    entries = np.column_stack([rng.integers(-3, 3, (2000, 2)), rng.permutation(2000)]).astype(float)
    is_push, names = rng.random(2000) < share, wanted.copy()
    for k, entry in enumerate(entries.tolist()):
        if is_push[k] or not plain:
            heapq.heappush(plain, entry)
        else:
            wanted[k] = heapq.heappop(plain)[2]
    replay(new_heap(2000), entries, is_push, names)
    assert names.tolist() == wanted.tolist()


def test_packed_items_keep_their_shapes_and_misuse_is_refused():
    first, other = (np.zeros(1, np.uint32), np.ones(2)), (np.zeros(0, np.uint32), np.arange(9.0))
    packed = packed_copies(first, 3)
    put(packed, 1, other)
    assert [kernel(last_of_second)(packed, k) for k in range(3)] == [1, 8, 1]
    with pytest.raises(TypingError):
        put(packed, 0, other[::-1])
    # Kernels that count references, as all do with stock numba, must free none of the arrays.
    allocating_kernel(lambda packed, item: put(packed, 2, item))(packed, other)
    last = allocating_kernel(lambda packed, number: item_at(packed, number)[1][-1])
    assert [last(packed, k % 3) for k in range(300)] == [1, 8, 8] * 100
