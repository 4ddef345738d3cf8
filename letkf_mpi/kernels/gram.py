"""The Gram sums A = I + Y' W Y and b = Y' W d, for LANES grid points at once.

The points share their observations and differ in their weights W. A is kept as panels of DEPTH
rows, one block a column, up to and including the whole square on the diagonal.
"""

from typing import Any

import numpy as np

from letkf_mpi.kernels.compiler import inner
from letkf_mpi.kernels.vector import DEPTH, as_blocks, as_lanes, as_scalars, block, lanes, stack

CHUNK = 48
"""Observations summed at a time, so that they stay in the first-level cache."""


def padded(members: int) -> int:
    """The members and then zeros, in a row of Y. The departure comes after these."""
    return (members + 3) // 4 * 4


@inner
def panel(a: Any, index: int) -> Any:
    # Columns are summed four at a time, so each panel has room to overrun its diagonal square.
    return as_blocks(a, index * (index + 1) * DEPTH // 2 + index * (4 - DEPTH))


@inner
def row(a: Any, i: int) -> Any:
    """A[i, j] is row(a, i)[j * DEPTH]."""
    return as_lanes(as_lanes(panel(a, i // DEPTH), 0), i % DEPTH)


@inner
def gram(work: Any, y: np.ndarray, chosen: np.ndarray, weights: Any, count: int) -> Any:
    """Sum rows chosen[:count] of y = [Y d] into work.a and work.b; returns the trace of Y' W Y."""
    width = y.shape[1] - 1
    b = as_blocks(work.b, 0)
    for index in range(width // DEPTH):
        b[index] = block(0.0)
        for j in range(index * DEPTH + 4):
            panel(work.a, index)[j] = block(0.0)
    for first in range(0, count, CHUNK):
        for index in range(width // DEPTH):
            _add_to_panel(work, index, y, chosen, weights, first, min(first + CHUNK, count))
    trace = lanes(0.0)
    for i in range(work.k):
        trace += row(work.a, i)[i * DEPTH]
        row(work.a, i)[i * DEPTH] += 1.0
    return trace


@inner
def _add_to_panel(
    work: Any, index: int, y: np.ndarray, chosen: np.ndarray, weights: Any, first: int, stop: int
) -> None:
    a, b, weighted = panel(work.a, index), as_blocks(work.b, index * DEPTH), work.weighted
    stride, top = y.shape[1], index * DEPTH

    # The last four columns also weight the panel's rows of Y', for the other columns to reuse.
    last = top // 4 * 4
    a0, a1, a2, a3, total = a[last], a[last + 1], a[last + 2], a[last + 3], b[0]
    for o in range(first, stop):
        yo = as_scalars(y, chosen[o] * stride)
        wy = weights[o] * stack(as_scalars(yo, top))
        weighted[o - first] = wy
        a0 += wy * yo[last]
        a1 += wy * yo[last + 1]
        a2 += wy * yo[last + 2]
        a3 += wy * yo[last + 3]
        total += wy * yo[stride - 1]
    a[last], a[last + 1], a[last + 2], a[last + 3], b[0] = a0, a1, a2, a3, total

    for j in range(0, last, 4):
        a0, a1, a2, a3 = a[j], a[j + 1], a[j + 2], a[j + 3]
        for o in range(first, stop):
            yo, wy = as_scalars(y, chosen[o] * stride + j), weighted[o - first]
            a0 += wy * yo[0]
            a1 += wy * yo[1]
            a2 += wy * yo[2]
            a3 += wy * yo[3]
        a[j], a[j + 1], a[j + 2], a[j + 3] = a0, a1, a2, a3
