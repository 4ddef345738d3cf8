"""The analysis from weights that are interpolated between nodes (Yang et al. 2009).

With x a value's k perturbations, and W the k by k weights of a node at one of its levels:

    analysis = background + sum over four nodes and two levels of share * x (W - I)

A vector register here holds several members of one value, where the solves' hold several points.
"""

from typing import Any, NamedTuple

import numpy as np

from letkf_mpi.kernels.batch import InflationParameters
from letkf_mpi.kernels.compiler import inner, kernel
from letkf_mpi.kernels.pointers import allocate, as_registers, as_scalars, like, per_register
from letkf_mpi.kernels.simd import LANES

TILE = 4
"""Values that are multiplied by a matrix at a time."""


class Matrices(NamedTuple):
    """W - I for some nodes."""

    values: np.ndarray
    """(slot, level, background member, padded analysis member)"""
    active: np.ndarray
    """(slot, level): false where W = I, and then `values` is not set."""


class Interpolation(NamedTuple):
    """Where each value of a state lies among the nodes."""

    slots: np.ndarray
    """(column, 4)"""
    shares: np.ndarray
    """(column, 4)"""
    solve: np.ndarray
    """For each row of the state, its row of `lower` and `upper`."""
    lower: np.ndarray
    """(solve, column), or (solve, 1): a level of the nodes."""
    upper: np.ndarray
    """Likewise: the share of the next level."""


def aligned(shape: tuple[int, ...], k: int, real: Any) -> np.ndarray:
    """Zeros, with a last axis for k members that is padded to whole registers."""
    register = 8 * LANES // np.dtype(real).itemsize
    width = -(-k // register) * register
    return allocate(int(np.prod(shape)) * width // LANES, real).reshape(*shape, width)


@kernel
def pack(solved: np.ndarray, slots: np.ndarray, matrices: Matrices) -> None:
    """From solved[m, node, level * k + j], the weight of member j in analysis member m."""
    k = len(solved)
    for node in range(len(slots)):
        for level in range(matrices.active.shape[1]):
            active = False
            for m in range(k):
                weights = solved[m, node, level * k : (level + 1) * k]
                others = 0
                for j in range(k):
                    others += weights[j] != 0
                if others != 1 or weights[m] != 1:
                    active = True
                    break
            matrices.active[slots[node], level] = active
            if active:
                target = matrices.values[slots[node], level]
                for m in range(k):
                    weights = solved[m, node, level * k : (level + 1) * k]
                    for j in range(k):
                        target[j, m] = weights[j]
                    target[m, m] -= 1


@kernel
def apply(
    state: np.ndarray,
    columns: np.ndarray,
    where: Interpolation,
    matrices: Matrices,
    inflation: InflationParameters,
    increments: np.ndarray,
) -> None:
    """Analyse these columns of state[member, column, row]. A value out of reach keeps its bits.

    `increments` is scratch memory from `aligned`, with one row more than the state.
    """
    (k, _, n), levels = state.shape, matrices.active.shape[1]
    x, mean, sums = np.zeros((k, n + 1), increments.dtype), np.empty(n), np.empty((3, n))
    rows, parts = np.empty((levels, n + TILE), np.int64), np.empty((levels, n + TILE))
    counts, changed = np.empty(levels, np.int64), np.empty(n, np.uint64)
    relaxed = inflation.rtpp != 0 or inflation.rtps != 0 or inflation.posterior != 1
    for column in columns:
        count = _rows_by_level(state, column, where, matrices.active, rows, parts, counts, changed)
        if not count:
            continue
        _perturbations(state, column, mean, x)
        for i in range(count):
            for m in range(increments.shape[1]):
                increments[changed[i], m] = 0.0
        for level in range(levels):
            if counts[level] > 0:
                _add_level(
                    where, column, matrices, level, rows, parts, counts[level], x, increments
                )
        if relaxed:
            _relax(x, increments, changed, count, inflation, sums)
        for m in range(k):
            for i in range(count):
                state[m, np.uint64(column), changed[i]] += increments[changed[i], m]


@inner
def _rows_by_level(
    state: np.ndarray,
    column: int,
    where: Interpolation,
    active: np.ndarray,
    rows: np.ndarray,
    parts: np.ndarray,
    counts: np.ndarray,
    changed: np.ndarray,
) -> int:
    """List for each level the rows that take a share of it, and count the rows that take any."""
    slots, n, count = where.slots[column], state.shape[2], 0
    for level in range(len(counts)):
        reached = False
        for corner in range(4):
            reached |= active[slots[corner], level]
        counts[level] = 0 if reached else -1
    at = min(column, where.lower.shape[1] - 1)
    for row in range(n):
        lower, upper = where.lower[where.solve[row], at], where.upper[where.solve[row], at]
        taken = False
        for side in range(0 if np.isnan(state[0, column, row]) else 2):
            level, part = lower + side, upper if side else 1 - upper
            if part > 0 and counts[level] >= 0:
                rows[level, counts[level]], parts[level, counts[level]] = row, part
                counts[level] += 1
                taken = True
        if taken:
            changed[count] = row
            count += 1
    for level in range(len(counts)):  # the last tile is filled out with the spare row
        for i in range(TILE if counts[level] > 0 else 0):
            rows[level, counts[level] + i], parts[level, counts[level] + i] = n, 0.0
    return count


@inner
def _perturbations(state: np.ndarray, column: int, mean: np.ndarray, x: np.ndarray) -> None:
    k, n, first = len(state), len(mean), state[0, column]
    for row in range(n):
        mean[row] = 0.0
    for j in range(1, k):  # from the first member, so that equal members have no perturbation
        member = state[j, column]
        for row in range(n):
            mean[row] += np.float64(member[row]) - np.float64(first[row])
    for row in range(n):
        mean[row] = first[row] + mean[row] / k
    for j in range(k):
        member, target = state[j, column], x[j]
        for row in range(n):
            target[row] = member[row] - mean[row]


@inner
def _corner(where: Interpolation, column: int, corner: int, matrices: Matrices, level: int) -> Any:
    """A corner's matrix and share. One with W = I borrows another's matrix, with no share."""
    slots, values = where.slots[column], matrices.values
    share = where.shares[column, corner] * matrices.active[slots[corner], level]
    while not matrices.active[slots[corner], level]:
        corner = (corner + 1) % 4
    start = (slots[corner] * values.shape[1] + level) * values.shape[2] * values.shape[3]
    matrix = as_registers(values, start)
    return matrix, like(matrix, share)


@inner
def _add_level(
    where: Interpolation,
    column: int,
    matrices: Matrices,
    level: int,
    rows: np.ndarray,
    parts: np.ndarray,
    count: int,
    x: np.ndarray,
    increments: np.ndarray,
) -> None:
    """increments[row] += part * x[:, row] (W - I), with W interpolated across to the column."""
    w0, a0 = _corner(where, column, 0, matrices, level)
    w1, a1 = _corner(where, column, 1, matrices, level)
    w2, a2 = _corner(where, column, 2, matrices, level)
    w3, a3 = _corner(where, column, 3, matrices, level)
    total, (k, stride) = as_registers(increments, 0), x.shape
    width = increments.shape[1] // per_register(increments)
    for first in range(0, count, TILE):
        row, part = rows[level, first:], parts[level, first:]
        x0, x1 = as_scalars(x, row[0]), as_scalars(x, row[1])
        x2, x3 = as_scalars(x, row[2]), as_scalars(x, row[3])
        for m in range(width):
            r0 = r1 = r2 = r3 = like(total, 0.0)
            for j in range(k):
                at = j * width + m
                w = (a0 * w0[at] + a1 * w1[at]) + a2 * w2[at] + a3 * w3[at]
                r0 += w * x0[j * stride]
                r1 += w * x1[j * stride]
                r2 += w * x2[j * stride]
                r3 += w * x3[j * stride]
            total[row[0] * width + m] += r0 * part[0]
            total[row[1] * width + m] += r1 * part[1]
            total[row[2] * width + m] += r2 * part[2]
            total[row[3] * width + m] += r3 * part[3]


@inner
def _relax(
    x: np.ndarray,
    increments: np.ndarray,
    rows: np.ndarray,
    count: int,
    inflation: InflationParameters,
    sums: np.ndarray,
) -> None:
    """Add RTPP, RTPS and posterior inflation to the increments, as `batch.relax` has them."""
    k, kept, shift, before, after = len(x), 1 - inflation.rtpp, sums[0], sums[1], sums[2]
    for i in range(count):
        shift[i] = before[i] = after[i] = 0.0
    for m in range(k):
        for i in range(count):
            shift[i] += increments[rows[i], m] * (1 / k)
    for m in range(k if inflation.rtps else 0):
        for i in range(count):
            background = np.float64(x[m, rows[i]])
            before[i] += background**2
            after[i] += (background + kept * (increments[rows[i], m] - shift[i])) ** 2
    for i in range(count):  # `after` becomes the factor on the perturbations
        ratio = np.sqrt(before[i] / after[i]) if after[i] > 0 else 1.0
        after[i] = inflation.posterior * (1 + inflation.rtps * (ratio - 1))
    for m in range(k):
        for i in range(count):
            change = kept * (increments[rows[i], m] - shift[i])
            increments[rows[i], m] = shift[i] + after[i] * change + (after[i] - 1) * x[m, rows[i]]
