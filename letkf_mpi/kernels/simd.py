"""SIMD registers as Numba values, so that a kernel reads as if written for one grid point.

A `lanes` value holds one number for each of LANES grid points. A `block` holds `depth` such values,
whose independent operations fill the processor's pipelines. Arithmetic broadcasts from scalar to
lanes to block. It never mixes lanes: a point's result is the same bits whatever its neighbours are.

A kernel takes its precision from its memory. Scalars adopt a vector's precision, single meeting
double gives double, and a store rounds. Both have the same lanes, and single has deeper blocks.
"""

import operator
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)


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
DEEPEST = 4
"""The depth of a block in single precision; DEPTH is that in double."""


class SimdVector(types.Type):
    """`width` numbers of the type `real`, or the outcomes of comparing so many."""

    def __init__(self, width: int, real: Any = types.float64, mask: bool = False) -> None:
        self.width, self.real, self.mask = width, real, mask
        super().__init__(name=f"{'Mask' if mask else 'Vector'}{width}x{real}")


@register_model(SimdVector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: SimdVector) -> None:
        element = ir.IntType(1) if kind.mask else manager[kind.real].get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


def shuffle(builder: Any, value: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.VectorType(ir.IntType(32), len(picks))(picks))


@lower_cast(types.Number, SimdVector)
@lower_cast(SimdVector, SimdVector)
def _convert(context: Any, builder: Any, kind: Any, target: SimdVector, value: Any) -> Any:
    element = context.get_value_type(target.real)
    if not isinstance(kind, SimdVector):
        number = context.cast(builder, value, kind, target.real)
        one = ir.VectorType(element, 1)(ir.Undefined)
        value = builder.insert_element(one, number, ir.IntType(32)(0))
    elif kind.real != target.real and not kind.mask:
        change = builder.fpext if target.real == types.float64 else builder.fptrunc
        value = change(value, ir.VectorType(element, kind.width))
    return shuffle(builder, value, [i % value.type.count for i in range(target.width)])


def _elementwise(function: Any, arity: int, emit: Callable, mask: bool = False) -> Any:
    """Teach Numba `function` of vectors, as the LLVM instructions that `emit` writes."""

    def result(*kinds: Any) -> SimdVector | None:
        if not (vectors := [kind for kind in kinds if isinstance(kind, SimdVector)]):
            return None
        numbers = [kind for kind in vectors if not kind.mask] or vectors
        return SimdVector(max(v.width for v in vectors), max(v.real for v in numbers), mask)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        target, pairs = signature.return_type, zip(signature.args, values)
        return emit(builder, *(_convert(context, builder, k, target, v) for k, v in pairs))

    typers = [lambda a: result(a), lambda a, b: result(a, b), lambda a, b, c: result(a, b, c)]
    type_callable(function)(lambda context: typers[arity - 1])
    lower_builtin(function, SimdVector, *[types.Any] * (arity - 1))(lower)
    if arity == 2:
        lower_builtin(function, types.Number, SimdVector)(lower)
    return function


def _instruction(name: str) -> Callable:
    return lambda builder, *values: getattr(builder, name)(*values, flags=["contract"])


def _llvm(name: str) -> Callable:
    def emit(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        signature = ir.FunctionType(kind, [kind] * len(values))
        full_name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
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
_elementwise(operator.eq, 2, _compare("=="), mask=True)
_elementwise(abs, 1, _llvm("fabs"))

sqrt = _elementwise(lambda x: None, 1, _llvm("sqrt"))
rint = _elementwise(lambda x: None, 1, _llvm("rint"))
copysign = _elementwise(lambda x, sign: None, 2, _llvm("copysign"))
# If either is NaN these give their second argument.
maximum = _elementwise(lambda a, b: None, 2, _pick(">"))
minimum = _elementwise(lambda a, b: None, 2, _pick("<"))
where = _elementwise(lambda mask, a, b: None, 3, lambda builder, *values: builder.select(*values))


@intrinsic
def lanes(_: Any, x: Any) -> Any:
    """x in every lane, in double precision."""
    kind = SimdVector(LANES)
    return kind(x), lambda c, builder, s, values: c.cast(builder, values[0], x, kind)


@intrinsic
def largest(_: Any, x: Any) -> Any:
    """The largest number in a vector, passing over NaN."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = values[0].type
        name = f"llvm.vector.reduce.fmax.v{x.width}{kind.element.intrinsic_name}"
        signature = ir.FunctionType(kind.element, [kind])
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)

    return x.real(x), emit


@intrinsic
def some(_: Any, mask: Any) -> Any:
    """Whether a comparison holds anywhere in a vector."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(mask.width)
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], bits), bits(0))

    return types.boolean(mask), emit


def _halve(builder: Any, value: Any, width: int) -> Any:
    while (count := value.type.count) > width:
        halves = (list(range(first, first + count // 2)) for first in (0, count // 2))
        value = _instruction("fadd")(builder, *(shuffle(builder, value, half) for half in halves))
    return value


@intrinsic
def fold(_: Any, x: Any) -> Any:
    """The sum of a block's parts, in each lane."""
    return SimdVector(LANES, x.real)(x), lambda c, builder, s, values: _halve(
        builder, values[0], LANES
    )


@intrinsic
def sum_of(_: Any, x: Any) -> Any:
    """The sum of all the numbers in a vector."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(_halve(builder, values[0], 1), ir.IntType(32)(0))

    return x.real(x), emit
