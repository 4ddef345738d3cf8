"""Memory seen as scalars, lanes or blocks, of the precision that it holds."""

from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from letkf_mpi.kernels.compiler import inner
from letkf_mpi.kernels.simd import DEEPEST, DEPTH, LANES, SimdVector, shuffle, sum_of


def allocate(count: int, real: Any = np.float64) -> np.ndarray:
    """Zeroed room for `count` lanes values, aligned so that it may be viewed as blocks."""
    raw = np.zeros((count + DEEPEST) * LANES, real)
    first = -(raw.ctypes.data // raw.itemsize) % (DEEPEST * LANES)
    return raw[first : first + count * LANES].reshape(count, LANES)


def carve(counts: list[int], real: Any) -> list[np.ndarray]:
    """`allocate` for each count, from one allocation."""
    starts = [0, *accumulate(-(-count // DEEPEST) * DEEPEST for count in counts)]
    whole = allocate(starts[-1], real)
    return [whole[start:stop] for start, stop in pairwise(starts)]


def _number(memory: Any) -> Any:
    return memory.dtype.real if isinstance(memory.dtype, SimdVector) else memory.dtype


def _block(memory: Any) -> SimdVector:
    real = _number(memory)
    return SimdVector(LANES * (DEPTH if real == types.float64 else DEEPEST), real)


def _view(memory: Any, element: Any, second: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = values[0]
        if isinstance(memory, types.Array):
            start = context.make_array(memory)(context, builder, start).data
        if second == types.intp:
            start = builder.gep(start, [values[1]])
        return builder.bitcast(start, context.get_value_type(signature.return_type))

    return types.CPointer(element)(memory, second), emit


def _viewer(element: Callable[[Any], Any]) -> Any:
    """`view(memory, offset)` points at such elements, from item `offset` of an array or pointer."""

    @intrinsic
    def view(_: Any, memory: Any, offset: Any) -> Any:
        return _view(memory, element(memory), types.intp)

    return view


as_scalars, as_blocks = _viewer(_number), _viewer(_block)
as_lanes = _viewer(lambda memory: SimdVector(LANES, _number(memory)))


def _register(memory: Any) -> SimdVector:
    return SimdVector(LANES * 64 // _number(memory).bitwidth, _number(memory))


as_registers = _viewer(_register)
"""Whole registers, which hold twice as many numbers in single precision."""


@intrinsic
def per_register(_: Any, memory: Any) -> Any:
    """How many numbers of this memory fill a register; a constant."""
    count = _register(memory).width
    return types.intp(memory), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def as_blocks_beside(_: Any, memory: Any, other: Any) -> Any:
    """Blocks as deep as those of other memory, which may have another precision."""
    return _view(memory, SimdVector(_block(other).width, _number(memory)), other)


@intrinsic
def depth(_: Any, memory: Any) -> Any:
    """The number of parts in a block of this memory; a constant."""
    parts = _block(memory).width // LANES
    return types.intp(memory), lambda context, *_: context.get_constant(types.intp, parts)


@intrinsic
def like(_: Any, pointer: Any, x: Any) -> Any:
    """x as it would be if stored there: broadcast, and rounded."""
    kind = pointer.dtype
    return kind(pointer, x), lambda c, builder, s, values: c.cast(builder, values[1], x, kind)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring array[index], or pointer[index], into the cache. Any index is safe."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        if isinstance(array, types.Array):
            held = context.make_array(array)(context, builder, values[0])
            places = cgutils.unpack_tuple(builder, values[1])
            item = cgutils.get_item_pointer(context, builder, array, held, places)
        else:
            item = builder.gep(values[0], [values[1]])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        to_read_and_keep = map(cgutils.int32_t, (0, 3, 1))
        builder.call(hint, [builder.bitcast(item, cgutils.voidptr_t), *to_read_and_keep])

    return types.void(array, index), emit


def _loader(pick: Callable[[int], int]) -> Any:
    """`load(numbers)` is the block whose place i holds numbers[pick(i)], at any alignment."""

    @intrinsic
    def load(_: Any, numbers: Any) -> Any:
        kind = _block(numbers)
        picks = [pick(i) for i in range(kind.width)]

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            run = ir.VectorType(context.get_value_type(kind.real), picks[-1] + 1)
            loaded = builder.load(builder.bitcast(values[0], run.as_pointer()), align=4)
            return shuffle(builder, loaded, picks)

        return kind(numbers), emit

    return load


stack = _loader(lambda i: i // LANES)
"""The block whose part i is numbers[i] in every lane."""
adjacent = _loader(lambda i: i)
"""The block of the next numbers."""


@inner
def dot(x: Any, y: Any, n: int) -> Any:
    """The product of two runs of n scalars."""
    step = LANES * depth(x)
    totals = like(as_blocks(x, 0), 0.0)
    for i in range(n // step):
        totals += adjacent(as_scalars(x, i * step)) * adjacent(as_scalars(y, i * step))
    total = sum_of(totals)
    for i in range(n // step * step, n):
        total += x[i] * y[i]
    return total
