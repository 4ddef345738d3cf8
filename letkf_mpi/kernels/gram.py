"""The Gram sums Y' W Y and b = Y' W d, for LANES grid points at once.

The points share their observations and differ in their weights W. A set of sums is b, and then the
matrix as panels of `depth` rows: a block a column, up to and including the square on the diagonal.
"""

from typing import Any

from numba.extending import register_jitable

from letkf_mpi.kernels.compiler import inner
from letkf_mpi.kernels.pointers import as_blocks, as_lanes, as_scalars, depth, like, stack
from letkf_mpi.kernels.simd import fold, sqrt, where

CHUNK = 48
"""Observations summed at a time, so that they stay in the first-level cache."""


@register_jitable
def padded(members: int) -> int:
    """The members and then zeros, in a row of Y. The departure comes after these."""
    return (members + 3) // 4 * 4


def room(n: int) -> int:
    """The lanes values that hold the panels of an n by n matrix, at any depth."""
    return padded(n) * (padded(n) + 8) // 2


@inner
def _panel_start(a: Any, index: int) -> int:
    # Columns are summed four at a time, so each panel has room to overrun its diagonal square.
    return index * (index + 1) * depth(a) // 2 + index * (4 - depth(a))


@inner
def panel(a: Any, index: int) -> Any:
    return as_blocks(a, _panel_start(a, index))


@inner
def row(a: Any, i: int) -> Any:
    """A[i, j] is row(a, i)[j * depth(a)]."""
    return as_lanes(as_lanes(panel(a, i // depth(a)), 0), i % depth(a))


@inner
def blocks(sums: Any, k: int, n: int) -> int:
    """How many blocks a set of sums for k members takes, as far as row n of its matrix."""
    return padded(k) // depth(sums) + _panel_start(sums, padded(n) // depth(sums))


@inner
def clear(sums: Any, k: int, n: int) -> None:
    for i in range(blocks(sums, k, n)):
        as_blocks(sums, 0)[i] = 0.0


@inner
def add_identity(work: Any, n: int) -> Any:
    """Turn work.a, of order n, from Y' W Y into A; returns its trace before."""
    trace = like(work.b, 0.0)
    for i in range(n):
        trace += row(work.a, i)[i * depth(work.a)]
        row(work.a, i)[i * depth(work.a)] += 1.0
    return trace


@inner
def rounding(work: Any) -> Any:
    """About how many spreads the rounding in work.a and work.b will move the analysis.

    Perturbations add up to 0, and so, but for rounding, do b and each row of Y' W Y.
    """
    totals, deep = work.product, depth(work.a)
    for top in range(0, work.k, deep):
        rows, total = panel(work.a, top // deep), like(work.a, 0.0)
        for j in range(top + deep):
            total += rows[j]
        as_blocks(totals, top)[0] = total
        for j in range(top):
            totals[j] += fold(rows[j])  # their mirrors above the diagonal
    squares = of_b = like(totals, 0.0)
    for i in range(work.k):
        squares += totals[i] * totals[i]
        of_b += work.b[i]
    return sqrt(squares / work.k + of_b * of_b)


@inner
def gram(work: Any, sums: Any, y: Any, chosen: Any, weights: Any, count: int, wanted: Any) -> None:
    """Add rows chosen[:count] of y = [Y d] to a set of sums, such as work.b, in wanted lanes."""
    width = padded(work.k)
    for first in range(0, count, CHUNK):
        size = min(CHUNK, count - first)
        for o in range(size):
            work.offsets[o] = chosen[first + o] * (width + 1)
            work.weights[o] = where(wanted > 0.0, weights[first + o], 0.0)
        for top in range(0, work.k, depth(sums)):
            a, b = panel(as_blocks(sums, width), top // depth(sums)), as_blocks(sums, top)
            _add_to_panel(work, a, b, top, y, size)


@inner
def _add_to_panel(work: Any, a: Any, b: Any, top: int, y: Any, size: int) -> None:
    # The last four columns also weight the panel's rows of Y', for the other columns to reuse.
    last, departure, weighted = top // 4 * 4, padded(work.k), work.weighted
    a0, a1, a2, a3, total = a[last], a[last + 1], a[last + 2], a[last + 3], b[0]
    all_four = top + depth(a) > last + 2  # else two of them lie beyond the square on the diagonal
    for o in range(size):
        yo = as_scalars(y, work.offsets[o])
        wy = work.weights[o] * stack(as_scalars(yo, top))
        weighted[o] = wy
        a0 += wy * yo[last]
        a1 += wy * yo[last + 1]
        if all_four:
            a2 += wy * yo[last + 2]
            a3 += wy * yo[last + 3]
        total += wy * yo[departure]
    a[last], a[last + 1], a[last + 2], a[last + 3], b[0] = a0, a1, a2, a3, total

    for j in range(0, last, 4):
        a0, a1, a2, a3 = a[j], a[j + 1], a[j + 2], a[j + 3]
        for o in range(size):
            yo, wy = as_scalars(y, work.offsets[o] + j), weighted[o]
            a0 += wy * yo[0]
            a1 += wy * yo[1]
            a2 += wy * yo[2]
            a3 += wy * yo[3]
        a[j], a[j + 1], a[j + 2], a[j + 3] = a0, a1, a2, a3
