"""Moving values between a file's order, (level, column), and a state's, (column, row)."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from letkf_mpi.kernels.compiler import inner, kernel
from letkf_mpi.kernels.pointers import as_scalars, prefetch

SIDE = 8
"""Of a square that is transposed in registers."""
_AHEAD = 2 * SIDE
"""Columns. The processor cannot guess which of a state's come next."""


@kernel
def pack(field: np.ndarray, runs: np.ndarray, packed: np.ndarray, at: np.ndarray, top: int) -> None:
    """packed[at, top : top + len(field)] = field[:, columns].T, for the columns in some runs.

    Each of the `runs` is a start and a stop.
    """
    _transpose(field, runs, packed, at, top, True)


@kernel
def unpack(
    field: np.ndarray, runs: np.ndarray, packed: np.ndarray, at: np.ndarray, top: int
) -> None:
    """The reverse of `pack`."""
    _transpose(field, runs, packed, at, top, False)


@kernel
def copy_columns(
    run: np.ndarray, packed: np.ndarray, at: np.ndarray, top: int, inward: bool
) -> None:
    """packed[at, top : top + run.shape[1]] = run, if `inward`; or else the reverse."""
    levels, depth = run.shape[1], packed.shape[1]
    for i in range(len(at)):
        _prefetch_column(packed, at, i + _AHEAD, top, levels)
        ours, theirs = as_scalars(run, i * levels), as_scalars(packed, at[i] * depth + top)
        source, target = (ours, theirs) if inward else (theirs, ours)
        for level in range(levels):
            target[level] = source[level]


def warm_up() -> None:
    """Compile, or load, what one rank alone never calls."""
    for dtype in np.float32, np.float64:
        copy_columns(np.zeros((1, 1), dtype), np.zeros((1, 1), dtype), np.array([0]), 0, True)


@inner
def _transpose(
    field: np.ndarray, runs: np.ndarray, packed: np.ndarray, at: np.ndarray, top: int, inward: bool
) -> None:
    levels, i = len(field), 0
    for run in range(len(runs)):
        column, stop = np.int64(runs[run, 0]), np.int64(runs[run, 1])
        while column < stop:
            count = SIDE if levels >= SIDE and column + SIDE <= stop else 1
            for soon in range(i + _AHEAD, i + _AHEAD + count):
                _prefetch_column(packed, at, soon, top, levels)
            for first in range(0, levels, count):
                level = min(first, levels - count)  # the last square overlaps the one before
                flat = as_scalars(field, level * field.shape[1] + column)
                deep, places = as_scalars(packed, top + level), as_scalars(at, i)
                _move(flat, field.shape[1], deep, places, packed.shape[1], count > 1, inward)
            column, i = column + count, i + count


@inner
def _move(
    flat: Any, width: int, deep: Any, at: Any, depth: int, square: bool, inward: bool
) -> None:
    """A square, or else one value."""
    if square:
        for row in range(SIDE):
            prefetch(flat, row * width + 4 * _AHEAD)
        if inward:
            _pack_square(flat, width, deep, at, depth)
        else:
            _unpack_square(flat, width, deep, at, depth)
    elif inward:
        deep[at[0] * depth] = flat[0]
    else:
        flat[0] = deep[at[0] * depth]


@inner
def _prefetch_column(packed: np.ndarray, at: np.ndarray, i: int, top: int, levels: int) -> None:
    if i < len(at):
        for level in range(0, levels + 7, 8):
            prefetch(packed, (at[i], top + min(level, levels - 1)))


def _square(inward: bool) -> Any:
    """`move(flat, width, deep, at, depth)`: deep[at[i] * depth + j] = flat[j * width + i], or the
    reverse, for i and j up to SIDE."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        flat, width, deep, at, depth = values
        vector = ir.VectorType(context.get_value_type(signature.args[0].dtype), SIDE)

        def row(memory: Any, index: Any, step: Any) -> Any:
            start = builder.gep(memory, [builder.mul(index, step)])
            return builder.bitcast(start, vector.as_pointer())

        numbers = [width.type(n) for n in range(SIDE)]
        levels = [row(flat, n, width) for n in numbers]
        columns = [row(deep, builder.load(builder.gep(at, [n])), depth) for n in numbers]
        sources, targets = (levels, columns) if inward else (columns, levels)
        rows, half = [builder.load(source, align=4) for source in sources], SIDE // 2
        picks = [n // 2 + n % 2 * SIDE for n in range(2 * SIDE)]
        halves = [ir.VectorType(ir.IntType(32), SIDE)(picks[n : n + SIDE]) for n in (0, SIDE)]
        for _ in range(SIDE.bit_length() - 1):  # so many perfect shuffles are a transposition
            pairs = zip(rows[:half], rows[half:])
            rows = [builder.shuffle_vector(a, b, pick) for a, b in pairs for pick in halves]
        for moved, target in zip(rows, targets):
            builder.store(moved, target, align=4)

    @intrinsic
    def move(_: Any, flat: Any, width: Any, deep: Any, at: Any, depth: Any) -> Any:
        return types.void(flat, width, deep, at, depth), emit

    return move


_pack_square, _unpack_square = _square(inward=True), _square(inward=False)
