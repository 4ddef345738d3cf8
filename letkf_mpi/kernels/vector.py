"""Vector registers as Numba values, so that a kernel reads as if written for one grid point.

A `lanes` value holds one number for each of LANES grid points. A `block` holds DEPTH such values,
whose independent operations fill the processor's pipelines. Arithmetic broadcasts from scalar to
lanes to block. No operation but `largest` mixes lanes: a point's result is the same bits whatever
its neighbours are.
"""

import operator
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


def _registers() -> tuple[int, int]:
    """LANES and DEPTH for the CPU we compile for: the Gram sums need 6 * DEPTH + 2 registers."""
    features = numba.config.CPU_FEATURES
    if features is None:
        features = llvmlite.binding.get_host_cpu_features().flatten()
    if "+avx512f" in features:
        return 8, 4
    if "+avx" in features:
        return 4, 2
    return (2, 4) if "+neon" in features else (2, 2)


LANES, DEPTH = _registers()
BLOCK = LANES * DEPTH


class Vector(types.Type):
    """`width` doubles, or the outcomes of `width` comparisons."""

    def __init__(self, width: int, mask: bool = False) -> None:
        self.width, self.mask = width, mask
        super().__init__(name=f"{'Mask' if mask else 'Vector'}{width}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = ir.IntType(1) if kind.mask else ir.DoubleType()
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


def _shuffle(builder: Any, value: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.VectorType(ir.IntType(32), len(picks))(picks))


def _widen(context: Any, builder: Any, value: Any, kind: Any, width: int) -> Any:
    if not isinstance(kind, Vector):
        number = context.cast(builder, value, kind, types.float64)
        one = ir.VectorType(ir.DoubleType(), 1)(ir.Undefined)
        value = builder.insert_element(one, number, ir.IntType(32)(0))
    return _shuffle(builder, value, [i % value.type.count for i in range(width)])


def _elementwise(function: Any, arity: int, emit: Callable, mask: bool = False) -> Any:
    """Teach Numba `function` of vectors, as the LLVM instructions that `emit` writes."""

    def result(*kinds: Any) -> Vector | None:
        widths = [kind.width for kind in kinds if isinstance(kind, Vector)]
        return Vector(max(widths), mask) if widths else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        width, pairs = signature.return_type.width, zip(values, signature.args)
        return emit(builder, *(_widen(context, builder, *pair, width) for pair in pairs))

    typers = [lambda a: result(a), lambda a, b: result(a, b), lambda a, b, c: result(a, b, c)]
    type_callable(function)(lambda context: typers[arity - 1])
    lower_builtin(function, Vector, *[types.Any] * (arity - 1))(lower)
    if arity == 2:
        lower_builtin(function, types.Number, Vector)(lower)
    return function


def _instruction(name: str) -> Callable:
    return lambda builder, *values: getattr(builder, name)(*values, flags=["contract"])


def _llvm(name: str) -> Callable:
    def emit(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        signature = ir.FunctionType(kind, [kind] * len(values))
        full_name = f"llvm.{name}.v{kind.count}f64"
        callee = cgutils.get_or_insert_function(builder.module, signature, full_name)
        return builder.call(callee, values)

    return emit


def _compare(symbol: str) -> Callable:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _pick(symbol: str) -> Callable:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


for _name, _op in [("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")]:
    _elementwise(getattr(operator, _name), 2, _instruction(_op))
    _elementwise(getattr(operator, "i" + _name), 2, _instruction(_op))
_elementwise(operator.neg, 1, _instruction("fneg"))
_elementwise(operator.gt, 2, _compare(">"), mask=True)
_elementwise(operator.le, 2, _compare("<="), mask=True)
_elementwise(abs, 1, _llvm("fabs"))

sqrt = _elementwise(lambda x: None, 1, _llvm("sqrt"))
rint = _elementwise(lambda x: None, 1, _llvm("rint"))
copysign = _elementwise(lambda x, sign: None, 2, _llvm("copysign"))
# If either is NaN these give their second argument.
maximum = _elementwise(lambda a, b: None, 2, _pick(">"))
minimum = _elementwise(lambda a, b: None, 2, _pick("<"))
where = _elementwise(lambda mask, a, b: None, 3, lambda builder, *values: builder.select(*values))


def _broadcaster(width: int) -> Any:
    @intrinsic
    def broadcast(_: Any, x: Any) -> Any:
        return Vector(width)(x), lambda c, builder, _, args: _widen(c, builder, args[0], x, width)

    return broadcast


lanes, block = _broadcaster(LANES), _broadcaster(BLOCK)


@intrinsic
def largest(_: Any, x: Any) -> Any:
    """The largest number in a vector, passing over NaN."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [values[0].type])
        name = f"llvm.vector.reduce.fmax.v{x.width}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return types.float64(x), emit


@intrinsic
def add_dot(_: Any, total: Any, a: Any, b: Any) -> Any:
    """total + the sum of a * b over the DEPTH parts of two blocks."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = values[0]
        for first in range(0, BLOCK, LANES):
            parts = (_shuffle(builder, v, list(range(first, first + LANES))) for v in values[1:])
            result = _instruction("fadd")(builder, result, _instruction("fmul")(builder, *parts))
        return result

    return total(total, a, b), emit


@intrinsic
def stack(_: Any, numbers: Any) -> Any:
    """The block whose part i is numbers[i] in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = ir.VectorType(ir.DoubleType(), BLOCK)(ir.Undefined)
        for i in range(BLOCK):
            number = builder.load(builder.gep(values[0], [ir.IntType(32)(i // LANES)]))
            result = builder.insert_element(result, number, ir.IntType(32)(i))
        return result

    return Vector(BLOCK)(numbers), emit


def _viewer(element: Any) -> Any:
    """`view(memory, offset)` points at `element`s, from item `offset` of an array or pointer."""

    @intrinsic
    def view(_: Any, memory: Any, offset: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            start = values[0]
            if isinstance(memory, types.Array):
                start = context.make_array(memory)(context, builder, start).data
            pointer = context.get_value_type(signature.return_type)
            return builder.bitcast(builder.gep(start, [values[1]]), pointer)

        return types.CPointer(element)(memory, types.intp), emit

    return view


as_scalars, as_lanes, as_blocks = map(_viewer, (types.float64, Vector(LANES), Vector(BLOCK)))


def allocate(count: int) -> np.ndarray:
    """Zeroed room for `count` lanes values, aligned so that it may be viewed as blocks."""
    raw = np.zeros(count * LANES + BLOCK)
    first = -(raw.ctypes.data // 8) % BLOCK
    return raw[first : first + count * LANES].reshape(count, LANES)
