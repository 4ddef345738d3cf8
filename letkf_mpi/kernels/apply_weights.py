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

GROUP = 6
"""Columns that go through the levels together, so that their nodes' matrices stay in cache."""


class Matrices(NamedTuple):
    """W - I for some nodes."""

    values: np.ndarray
    """(slot, level, background member, padded analysis member)"""
    active: np.ndarray
    """(slot, level): false where W = I, and then `values` is not set."""

    def store(self, slots: np.ndarray, weights: np.ndarray) -> None:
        """From weights[m, node, level, j]: how much of member j is in analysis member m."""
        changes = weights.transpose(1, 2, 3, 0) - np.eye(k := len(weights))
        self.values[slots, :, :, :k], self.active[slots] = changes, changes.any(axis=(2, 3))


class Interpolation(NamedTuple):
    """Where each value of a state lies among the nodes."""

    slots: np.ndarray
    """(column, 4)"""
    shares: np.ndarray
    """(column, 4)"""
    solve: np.ndarray
    """For each row of the state, its solve in `lower` and `upper`."""
    lower: np.ndarray
    """(column, solve), or (1, solve): a level of the nodes."""
    upper: np.ndarray
    """Likewise: the share of the next level."""


class ApplyScratch(NamedTuple):
    """One thread's scratch. The first axis is that of the columns of a group."""

    x: np.ndarray
    """(member, row), with a spare row."""
    increments: np.ndarray
    """(row, padded member), likewise."""
    rows: np.ndarray
    """(level, any): those that take a share of the level."""
    parts: np.ndarray
    """Those shares."""
    counts: np.ndarray
    """(level,): how many."""
    changed: np.ndarray
    """The rows that take a share of any level; and, in the last place, how many."""
    sums: np.ndarray
    """(3, row): for sums over the members."""
    matrix: np.ndarray
    """One alone: W - I at a column and a level."""


def scratch(k: int, rows: int, levels: int, real: Any) -> ApplyScratch:
    by_level = GROUP, levels, rows + 1
    return ApplyScratch(
        np.zeros((GROUP, k, rows + 1), real),
        aligned((GROUP, rows + 1), k, real),
        np.empty(by_level, np.int64),
        np.empty(by_level, real),
        np.empty((GROUP, levels), np.int64),
        np.empty((GROUP, rows + 1), np.int64),
        np.empty((GROUP, 3, rows)),
        aligned((k,), k, real),
    )


def aligned(shape: tuple[int, ...], k: int, real: Any) -> np.ndarray:
    """Zeros, with a last axis for k members that is padded to whole registers."""
    register = 8 * LANES // np.dtype(real).itemsize
    width = -(-k // register) * register
    return allocate(int(np.prod(shape)) * width // LANES, real).reshape(*shape, width)


@kernel
def apply(
    state: np.ndarray,
    columns: np.ndarray,
    where: Interpolation,
    matrices: Matrices,
    inflation: InflationParameters,
    memory: ApplyScratch,
) -> None:
    """Analyse these columns of state[member, column, row]. A value out of reach keeps its bits."""
    for first in range(0, len(columns), GROUP):
        size = min(GROUP, len(columns) - first)
        for g in range(size):
            if _rows_by_level(state, columns[first + g], where, matrices.active, memory, g):
                _load(state, columns[first + g], memory, g)
        for level in range(matrices.active.shape[1]):
            for g in range(size):
                if memory.counts[g, level] > 0:
                    _interpolate(where, columns[first + g], matrices, level, memory.matrix)
                    _multiply(level, memory, g)
        for g in range(size):
            _store(state, columns[first + g], inflation, memory, g)


@inner
def _rows_by_level(
    state: np.ndarray,
    column: int,
    where: Interpolation,
    active: np.ndarray,
    memory: ApplyScratch,
    g: int,
) -> int:
    """List for each level the rows that take a share of it, and count the rows that take any."""
    rows, parts = memory.rows[g], memory.parts[g]
    counts, changed = as_scalars(memory.counts[g], 0), as_scalars(memory.changed[g], 0)
    slots, first, n, count = where.slots[column], state[0, column], state.shape[2], 0
    for level in range(len(rows)):
        reached = False
        for corner in range(4):
            reached |= active[slots[corner], level]
        counts[level] = 0 if reached else -1
    at = min(column, len(where.lower) - 1)
    lowers, uppers = as_scalars(where.lower[at], 0), as_scalars(where.upper[at], 0)
    for row in range(n):
        lower, upper, taken = lowers[where.solve[row]], uppers[where.solve[row]], False
        for side in range(0 if np.isnan(first[row]) else 2):
            level, part = lower + side, upper if side else 1 - upper
            if part > 0 and counts[level] >= 0:
                place = np.uint64(level), np.uint64(counts[level])
                rows[place], parts[place], taken = row, part, True
                counts[level] += 1
        changed[count] = row
        count += taken
    for level in range(len(rows)):  # an odd row is paired with the spare one
        if counts[level] > 0:
            rows[level, counts[level]], parts[level, counts[level]] = n, 0.0
    changed[n] = count
    return count


@inner
def _load(state: np.ndarray, column: int, memory: ApplyScratch, g: int) -> None:
    """x = the perturbations, and the increments = 0."""
    (k, _, n), mean, first = state.shape, memory.sums[g, 0], state[0, column]
    for row in range(n):
        mean[row] = 0.0
    for j in range(1, k):  # from the first member, so that equal members have no perturbation
        member = state[j, column]
        for row in range(n):
            mean[row] += np.float64(member[row]) - np.float64(first[row])
    for row in range(n):
        mean[row] = first[row] + mean[row] / k
    for j in range(k):
        member, target = state[j, column], memory.x[g, j]
        for row in range(n):
            target[row] = member[row] - mean[row]
    increments = memory.increments[g]
    for i in range(increments.size // per_register(increments)):
        as_registers(increments, 0)[i] = 0.0


@inner
def _store(
    state: np.ndarray, column: int, inflation: InflationParameters, memory: ApplyScratch, g: int
) -> None:
    increments, rows, count = memory.increments[g], memory.changed[g], memory.changed[g, -1]
    if inflation.rtpp != 0 or inflation.rtps != 0 or inflation.posterior != 1:
        _relax(memory.x[g], increments, rows, count, inflation, memory.sums[g])
    for m in range(len(state)):
        member, own = as_scalars(state[m, column], 0), as_scalars(increments, m)
        for i in range(count):
            member[rows[i]] += own[rows[i] * increments.shape[1]]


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
def _interpolate(
    where: Interpolation, column: int, matrices: Matrices, level: int, matrix: np.ndarray
) -> None:
    w0, a0 = _corner(where, column, 0, matrices, level)
    w1, a1 = _corner(where, column, 1, matrices, level)
    w2, a2 = _corner(where, column, 2, matrices, level)
    w3, a3 = _corner(where, column, 3, matrices, level)
    for i in range(matrix.size // per_register(matrix)):
        as_registers(matrix, 0)[i] = (a0 * w0[i] + a1 * w1[i]) + a2 * w2[i] + a3 * w3[i]


@inner
def _multiply(level: int, memory: ApplyScratch, g: int) -> None:
    """increments[row] += part * x[:, row] (W - I), for two rows by four registers at a time."""
    x, w, total = memory.x[g], as_registers(memory.matrix, 0), as_registers(memory.increments[g], 0)
    rows, parts = as_scalars(memory.rows[g, level], 0), as_scalars(memory.parts[g, level], 0)
    (k, stride), width = x.shape, memory.matrix.shape[1] // per_register(x)
    for i in range(0, memory.counts[g, level], 2):
        one, two = as_scalars(x, rows[i]), as_scalars(x, rows[i + 1])
        first = as_registers(total, rows[i] * width)
        second = as_registers(total, rows[i + 1] * width)
        for m in range(0, width, 4):
            m1, m2, m3 = min(m + 1, width - 1), min(m + 2, width - 1), min(m + 3, width - 1)
            r0 = r1 = r2 = r3 = s0 = s1 = s2 = s3 = like(w, 0.0)
            for j in range(k):
                wj, a, b = as_registers(w, j * width), one[j * stride], two[j * stride]
                r0, r1, r2, r3 = r0 + a * wj[m], r1 + a * wj[m1], r2 + a * wj[m2], r3 + a * wj[m3]
                s0, s1, s2, s3 = s0 + b * wj[m], s1 + b * wj[m1], s2 + b * wj[m2], s3 + b * wj[m3]
            _add(as_registers(first, m), width - m, parts[i], r0, r1, r2, r3)
            _add(as_registers(second, m), width - m, parts[i + 1], s0, s1, s2, s3)


@inner
def _add(total: Any, room: int, part: float, r0: Any, r1: Any, r2: Any, r3: Any) -> None:
    """Of the four registers, those for which the row has room."""
    total[0] += part * r0
    if room > 1:
        total[1] += part * r1
    if room > 2:
        total[2] += part * r2
    if room > 3:
        total[3] += part * r3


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
