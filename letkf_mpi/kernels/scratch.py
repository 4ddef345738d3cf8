"""The scratch memory of the solves, whose type sets their precision."""

import math
from typing import Any, NamedTuple

import numpy as np

from letkf_mpi.kernels import inverse_sqrt
from letkf_mpi.kernels.compiler import inner
from letkf_mpi.kernels.gram import CHUNK, padded, room
from letkf_mpi.kernels.pointers import (
    allocate,
    as_blocks,
    as_blocks_beside,
    as_lanes,
    as_scalars,
    carve,
)
from letkf_mpi.kernels.simd import DEEPEST


def single_limit(k: int) -> float:
    """The largest trace of Y' W Y, which bounds the condition, that is solved in single precision.

    Rounding in A, whose entries are about trace / k, then moves the analysis by under 1e-4 spreads.
    """
    return min(5.0 * k * k, 40.0 * k, 2000.0)


class SolveScratch(NamedTuple):
    """For the solves of one thread: arrays outside a kernel, pointers inside."""

    k: int
    limit: float
    """Points whose weights sum to more than this are left for a higher precision."""
    poles: Any
    offsets: Any
    members: Any
    """In double precision always, so that the mean comes off with no loss."""
    b: Any
    """With `a`, which follows it: the Gram sums."""
    a: Any
    weighted: Any
    x: Any
    forward: Any
    result: Any
    weights: Any
    reflectors: Any
    w: Any
    product: Any
    diagonal: Any
    coupling: Any
    shifts: Any
    residues: Any
    pivots: Any
    multipliers: Any
    matrix: Any


def workspace(k: int, real: Any = np.float64) -> SolveScratch:
    n, terms = padded(k) + 4, inverse_sqrt.TERMS
    sums = [padded(k), room(k)]
    blocks = [CHUNK * DEEPEST, n * DEEPEST, 2 * n * DEEPEST, n * DEEPEST]
    others = [CHUNK, room(n), n, n, n, n, terms, terms, terms * n, terms * n, n * k]
    limit = math.inf if real == np.float64 else single_limit(k)
    offsets, members = np.empty(CHUNK, np.int64), allocate(k * DEEPEST)
    return SolveScratch(
        k, limit, inverse_sqrt.table(real), offsets, members, *carve(sums + blocks + others, real)
    )


@inner
def pointers(work: SolveScratch) -> SolveScratch:
    return SolveScratch(
        work.k,
        work.limit,
        as_scalars(work.poles, 0),
        as_scalars(work.offsets, 0),
        as_blocks_beside(work.members, work.x),
        as_lanes(work.b, 0),
        as_blocks(work.a, 0),
        as_blocks(work.weighted, 0),
        as_blocks(work.x, 0),
        as_blocks(work.forward, 0),
        as_blocks(work.result, 0),
        as_lanes(work.weights, 0),
        as_lanes(work.reflectors, 0),
        as_lanes(work.w, 0),
        as_lanes(work.product, 0),
        as_lanes(work.diagonal, 0),
        as_lanes(work.coupling, 0),
        as_lanes(work.shifts, 0),
        as_lanes(work.residues, 0),
        as_lanes(work.pivots, 0),
        as_lanes(work.multipliers, 0),
        as_lanes(work.matrix, 0),
    )
