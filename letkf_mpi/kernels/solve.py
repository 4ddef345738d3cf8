"""The local solve: x . A^-1 b and A^-1/2 x, with no eigendecomposition.

A = I + Y' W Y is reduced to a tridiagonal T. T^-1/2 is a sum of weight * (T + shift)^-1, and each
term is a tridiagonal solve of O(k).
"""

import math
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

from letkf_mpi.kernels import poles
from letkf_mpi.kernels.compiler import inner
from letkf_mpi.kernels.gram import CHUNK, padded
from letkf_mpi.kernels.householder import rotate_in, rotate_out, tridiagonalize
from letkf_mpi.kernels.vector import (
    DEPTH,
    LANES,
    allocate,
    as_blocks,
    as_lanes,
    as_scalars,
    block,
    lanes,
    maximum,
    sqrt,
    where,
)

MAX_MEMBERS = 1024
MAX_CONDITION = 1e12
"""Forming A squares the condition of Y. Here rounding moves its least eigenvalue by 0.05%."""


class Work(NamedTuple):
    """Scratch memory for the solves of one thread: arrays outside a kernel, pointers inside."""

    k: int
    poles: Any
    a: Any
    weighted: Any
    members: Any
    x: Any
    forward: Any
    result: Any
    b: Any
    reflectors: Any
    w: Any
    product: Any
    diagonal: Any
    coupling: Any
    shifts: Any
    residues: Any
    pivots: Any
    multipliers: Any


def workspace(k: int) -> Work:
    n, terms = padded(k) + 4, poles.TERMS
    triangle = n * (n + 8) // 2
    blocks = [triangle, CHUNK * DEPTH] + [n * DEPTH] * 4
    others = [n, triangle, n, n, n, n, terms, terms, terms * n, terms * n]
    starts = [0, *accumulate(-(-count // DEPTH) * DEPTH for count in blocks + others)]
    whole = allocate(starts[-1])
    return Work(k, poles.table(), *(whole[start:stop] for start, stop in pairwise(starts)))


@inner
def pointers(work: Work) -> Work:
    return Work(
        work.k,
        as_scalars(work.poles, 0),
        as_blocks(work.a, 0),
        as_blocks(work.weighted, 0),
        as_blocks(work.members, 0),
        as_blocks(work.x, 0),
        as_blocks(work.forward, 0),
        as_blocks(work.result, 0),
        as_lanes(work.b, 0),
        as_lanes(work.reflectors, 0),
        as_lanes(work.w, 0),
        as_lanes(work.product, 0),
        as_lanes(work.diagonal, 0),
        as_lanes(work.coupling, 0),
        as_lanes(work.shifts, 0),
        as_lanes(work.residues, 0),
        as_lanes(work.pivots, 0),
        as_lanes(work.multipliers, 0),
    )


@inner
def factorize(work: Work) -> int:
    """Prepare the Gram sums for `transform`.

    Returns the number of terms, or -1 - lane for a lane whose condition is beyond the limit.
    """
    tridiagonalize(work)
    terms = _choose_poles(work)
    d, e, k = work.diagonal, work.coupling, work.k
    for first in range(0, terms, DEPTH):  # T + shift = L D L'; pivots hold residue / D
        shift, residue = as_blocks(work.shifts, first)[0], as_blocks(work.residues, first)[0]
        pivots = as_blocks(work.pivots, first * (k + 1))
        multipliers = as_blocks(work.multipliers, first * (k + 1))
        multiplier = block(0.0)
        for i in range(k):
            pivot = 1.0 / (d[i] + shift - multiplier * e[i])
            multiplier = e[i + 1] * pivot
            pivots[i], multipliers[i + 1] = residue * pivot, multiplier
    _solve_for_mean(work)
    return terms


@inner
def _choose_poles(work: Work) -> int:
    # T's longest column is at most its largest eigenvalue, and at least 1 / sqrt(3) of it.
    d, e, longest = work.diagonal, work.coupling, lanes(1.0)
    for i in range(work.k):
        square = e[i] * e[i] + d[i] * d[i] + e[i + 1] * e[i + 1]
        longest = maximum(longest, where(square <= math.inf, square, math.inf))
    work.product[0] = sqrt(longest)
    terms = 0
    for lane in range(LANES):
        condition = as_scalars(work.product, 0)[lane]
        if condition > MAX_CONDITION:
            return -1 - lane
        rule = as_scalars(work.poles, (math.frexp(1.74 * condition)[1] - 1) * 2 * poles.TERMS)
        for term in range(poles.TERMS):
            as_scalars(work.shifts, term)[lane] = rule[2 * term]
            as_scalars(work.residues, term)[lane] = rule[2 * term + 1]
            if rule[2 * term + 1] > 0:
                terms = max(terms, term + 1)
    return terms


@inner
def _solve_for_mean(work: Work) -> None:
    """b = T^-1 b."""
    d, e, b, pivots = work.diagonal, work.coupling, work.b, work.product
    pivot = value = lanes(0.0)
    for i in range(work.k):
        value = b[i] - e[i] * pivot * value
        pivot = 1.0 / (d[i] - e[i] * e[i] * pivot)
        pivots[i], b[i] = pivot, value
    for i in range(work.k - 1, -1, -1):
        value = (b[i] - e[i + 1] * value) * pivots[i]
        b[i] = value


@inner
def transform(work: Work, terms: int) -> Any:
    """For the DEPTH vectors in work.x (lost): work.result = A^-1/2 x. Returns x . A^-1 b."""
    k, x, forward, result = work.k, work.x, work.forward, work.result
    rotate_in(work, x)
    increment = block(0.0)
    for i in range(k):
        increment += x[i] * work.b[i]
        result[i] = block(0.0)
    for term in range(terms):
        first = term // DEPTH * DEPTH * (k + 1) + term % DEPTH
        pivots, multipliers = as_lanes(work.pivots, first), as_lanes(work.multipliers, first)
        value = block(0.0)
        for i in range(k):
            value = x[i] - multipliers[i * DEPTH] * value
            forward[i] = value
        for i in range(k - 1, -1, -1):
            # Two statements, so that the product with `value` is the one that is fused.
            scaled = forward[i] * pivots[i * DEPTH]
            value = scaled - multipliers[(i + 1) * DEPTH] * value
            result[i] += value
    rotate_out(work, result)
    return increment
