"""The local solve: x . A^-1 b and A^-1/2 x, with no eigendecomposition.

A, of order n, is reduced to a tridiagonal T. T^-1/2 is a sum of weight * (T + shift)^-1, and each
term is a tridiagonal solve of O(n).
"""

import math
from typing import Any

from letkf_mpi.kernels import inverse_sqrt
from letkf_mpi.kernels.compiler import inner
from letkf_mpi.kernels.householder import rotate_in, rotate_out, tridiagonalize
from letkf_mpi.kernels.pointers import as_blocks, as_lanes, as_scalars, depth, like
from letkf_mpi.kernels.scratch import SolveScratch
from letkf_mpi.kernels.simd import LANES, maximum, sqrt, where

MAX_MEMBERS = 1024
MAX_CONDITION = 1e12
"""Forming A squares the condition of Y. Here rounding moves its least eigenvalue by 0.05%."""


@inner
def factorize(work: SolveScratch, n: int, for_gain: bool) -> int:
    """Prepare work.a and .b for `transform`, with f(A) = A^-1/2, or for a gain (A + A^1/2)^-1.

    Returns the number of terms, or -1 - lane for a lane whose condition is beyond the limit.
    """
    tridiagonalize(work, n)
    terms = _choose_poles(work, n)
    d, e = work.diagonal, work.coupling
    for first in range(0, terms, depth(d)):  # T + shift = L D L'; pivots hold residue / D
        shift, residue = as_blocks(work.shifts, first)[0], as_blocks(work.residues, first)[0]
        if for_gain:
            residue /= 1.0 + shift
        pivots = as_blocks(work.pivots, first * (work.k + 1))
        multipliers = as_blocks(work.multipliers, first * (work.k + 1))
        multiplier = like(pivots, 0.0)
        for i in range(n):
            pivot = 1.0 / (d[i] + shift - multiplier * e[i])
            multiplier = e[i + 1] * pivot
            pivots[i], multipliers[i + 1] = residue * pivot, multiplier
    _solve_for_mean(work, n)
    return terms


@inner
def _choose_poles(work: SolveScratch, n: int) -> int:
    # T's longest column is at most its largest eigenvalue, and at least 1 / sqrt(3) of it.
    d, e = work.diagonal, work.coupling
    longest = like(d, 1.0)
    for i in range(n):
        square = e[i] * e[i] + d[i] * d[i] + e[i + 1] * e[i + 1]
        longest = maximum(longest, where(square <= math.inf, square, math.inf))
    work.product[0] = sqrt(longest)
    terms, rules = 0, work.offsets
    for lane in range(LANES):
        condition = as_scalars(work.product, 0)[lane]
        if condition > MAX_CONDITION:
            return -1 - lane
        rules[lane] = (math.frexp(1.74 * condition)[1] - 1) * 2 * inverse_sqrt.TERMS
        while terms < inverse_sqrt.TERMS and work.poles[rules[lane] + 2 * terms + 1] > 0:
            terms += 2  # `transform` takes them in pairs
    for lane in range(LANES):
        for term in range(terms):
            as_scalars(work.shifts, term)[lane] = work.poles[rules[lane] + 2 * term]
            as_scalars(work.residues, term)[lane] = work.poles[rules[lane] + 2 * term + 1]
    return terms


@inner
def _solve_for_mean(work: SolveScratch, n: int) -> None:
    """b = T^-1 b."""
    d, e, b, pivots = work.diagonal, work.coupling, work.b, work.product
    pivot = value = like(b, 0.0)
    for i in range(n):
        value = b[i] - e[i] * pivot * value
        pivot = 1.0 / (d[i] - e[i] * e[i] * pivot)
        pivots[i], b[i] = pivot, value
    for i in range(n - 1, -1, -1):
        value = (b[i] - e[i + 1] * value) * pivots[i]
        b[i] = value


@inner
def transform(work: SolveScratch, x: Any, n: int, terms: int) -> Any:
    """For a block of vectors x, which is lost: work.result = f(A) x. Returns x . A^-1 b."""
    forward, result, deep = work.forward, work.result, depth(x)
    rotate_in(work.reflectors, x, n)
    increment = like(x, 0.0)
    for i in range(n):
        increment += x[i] * work.b[i]
        result[i] = 0.0
    for term in range(0, terms, 2):  # two at a time, or each step would wait for the last
        first = term // deep * deep * (work.k + 1) + term % deep
        pivots, multipliers = as_lanes(work.pivots, first), as_lanes(work.multipliers, first)
        one = two = like(x, 0.0)
        for i in range(n):
            one = x[i] - multipliers[i * deep] * one
            two = x[i] - multipliers[i * deep + 1] * two
            forward[2 * i], forward[2 * i + 1] = one * pivots[i * deep], two * pivots[i * deep + 1]
        one = two = like(x, 0.0)
        for i in range(n - 1, -1, -1):
            one = forward[2 * i] - multipliers[(i + 1) * deep] * one
            two = forward[2 * i + 1] - multipliers[(i + 1) * deep + 1] * two
            result[i] += one + two
    rotate_out(work.reflectors, result, n)
    return increment


@inner
def form_weights(work: SolveScratch, terms: int) -> None:
    """work.matrix = A^-1/2, with (A^-1 b)' as one more row: for more vectors than members."""
    k, deep = work.k, depth(work.x)
    for top in range(0, k, deep):
        for i in range(k):
            work.x[i] = 0.0
        for part in range(min(deep, k - top)):
            as_lanes(work.x, top + part)[part] = 1.0
        increment = transform(work, work.x, k, terms)
        work.result[k] = increment
        for i in range(k + 1):
            for part in range(min(deep, k - top)):
                work.matrix[i * k + top + part] = as_lanes(work.result, i)[part]


@inner
def multiply(work: SolveScratch, matrix: Any, rows: int) -> None:
    """work.result = matrix @ work.x, where the matrix is (rows, k)."""
    k, x, result, last = work.k, work.x, work.result, rows - 1
    for i in range(0, rows, 4):
        m0, m1 = as_lanes(matrix, i * k), as_lanes(matrix, min(i + 1, last) * k)
        m2, m3 = as_lanes(matrix, min(i + 2, last) * k), as_lanes(matrix, min(i + 3, last) * k)
        r0 = r1 = r2 = r3 = like(x, 0.0)
        for j in range(k):
            r0 += m0[j] * x[j]
            r1 += m1[j] * x[j]
            r2 += m2[j] * x[j]
            r3 += m3[j] * x[j]
        result[i], result[i + 1], result[i + 2], result[i + 3] = r0, r1, r2, r3
