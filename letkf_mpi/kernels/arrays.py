"""Passes over whole arrays. Sums over members run in member order, whatever the array's shape."""

import numpy as np

from letkf_mpi.kernels.compiler import inner, kernel
from letkf_mpi.kernels.pointers import prefetch
from letkf_mpi.kernels.simd import lanes, largest
from letkf_mpi.kernels.taper import taper

STRIP = 1024
"""Values of every member that are worked on at a time, in cache."""
BLOCK = 32
"""Columns that are packed a level at a time, since the levels of one compete for a cache set."""


def frozen(values: np.ndarray, dtype: np.dtype | type) -> np.ndarray:
    """Numba would compile once for writable arrays and again for read-only ones."""
    view: np.ndarray = np.ascontiguousarray(values, dtype).view()
    view.flags.writeable = False
    return view


@kernel
def pack(
    field: np.ndarray, these: np.ndarray, packed: np.ndarray, at: np.ndarray, top: int
) -> None:
    """packed[at, top : top + len(field)] = field[:, these].T"""
    for first in range(0, len(these), BLOCK):
        block = _block(packed, at, first, top, len(field))
        for level in range(len(field)):
            for i in range(*block):
                packed[np.uint64(at[i]), np.uint64(top + level)] = field[level, np.uint64(these[i])]


@kernel
def unpack(
    field: np.ndarray, these: np.ndarray, packed: np.ndarray, at: np.ndarray, top: int
) -> None:
    """The reverse of `pack`."""
    for first in range(0, len(these), BLOCK):
        block = _block(packed, at, first, top, len(field))
        for level in range(len(field)):
            for i in range(*block):
                field[level, np.uint64(these[i])] = packed[np.uint64(at[i]), np.uint64(top + level)]


@inner
def _block(packed: np.ndarray, at: np.ndarray, first: int, top: int, levels: int) -> tuple:
    """The bounds of the block from `first`. The next one is prefetched."""
    for i in range(first + BLOCK, min(first + 2 * BLOCK, len(at))):
        for level in range(0, levels + 7, 8):
            prefetch(packed, (at[i], top + min(level, levels - 1)))
    return np.uint64(first), np.uint64(min(first + BLOCK, len(at)))


@kernel
def tally(before: np.ndarray, after: np.ndarray, counts: np.ndarray) -> None:
    """From (mean or spread, column, row), add to counts[:, row] how many values there are, how
    many of those all members have alike, and how many the analysis has changed."""
    for column in range(before.shape[1]):
        for row in range(before.shape[2]):
            mean, spread = before[0, column, row], before[1, column, row]
            counts[0, row] += mean == mean
            counts[1, row] += spread == 0
            counts[2, row] += (
                abs(after[0, column, row] - mean) + abs(after[1, column, row] - spread) > 0
            )


@kernel
def moments(members: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> None:
    """The mean and standard deviation of members[member, value]; NaN if any member is."""
    k, n = members.shape
    offset, square = np.empty(STRIP), np.empty(STRIP)
    for first in range(0, n, STRIP):
        origin = members[0, first : first + STRIP]
        for i in range(len(origin)):
            offset[i] = square[i] = 0.0
        for member in range(k):
            values = members[member, first : first + STRIP]
            for i in range(len(origin)):
                # From the first member, not from 0: the variance then loses no digits to the mean.
                apart = np.float64(values[i]) - np.float64(origin[i])
                offset[i] += apart
                square[i] += apart * apart
        for i in range(len(origin)):
            mean[first + i] = origin[i] + offset[i] / k
            spread[first + i] = np.sqrt(abs(square[i] - offset[i] * offset[i] / k) / (k - 1))


@kernel
def mix(members: np.ndarray, matrix: np.ndarray) -> None:
    """members[member, value] = matrix @ members, for a matrix whose rows sum to 1."""
    k, n = members.shape
    apart, total = np.empty((k, STRIP)), np.empty(STRIP)
    for first in range(0, n, STRIP):
        width = min(STRIP, n - first)
        for member in range(k):
            for i in range(width):
                apart[member, i] = np.float64(members[member, first + i]) - members[0, first + i]
        for member in range(k - 1, -1, -1):  # the origin, member 0, changes last
            for i in range(width):
                total[i] = 0.0
            for other in range(k):
                for i in range(width):
                    total[i] += matrix[member, other] * apart[other, i]
            for i in range(width):
                members[member, first + i] = members[0, first + i] + total[i]


@kernel
def curve_keys(position: np.ndarray, low: np.ndarray, size: float) -> np.ndarray:
    """Each point's place along Morton's curve through the cube of that corner and size."""
    keys = np.zeros(len(position), np.int64)
    for i in range(len(position)):
        for axis in range(3):
            cell = int(min(max((position[i, axis] - low[axis]) / size, 0.0), 1.0) * (2**20 - 1))
            for bit in range(20):
                keys[i] |= (cell >> bit & 1) << (3 * bit + axis)
    return keys


@kernel
def perturbation_rows(
    members: np.ndarray, chosen: np.ndarray, mean: np.ndarray, rows: np.ndarray
) -> None:
    """rows[:, :k] = (members[:, chosen] - mean).T"""
    for i in range(len(chosen)):
        for member in range(len(members)):
            rows[i, member] = members[member, np.uint64(chosen[i])] - mean[i]


@kernel
def taper_of(kind: int, radii: np.ndarray) -> np.ndarray:
    """The weights of the taper `TAPERS[kind]`, at distances that are given in radii."""
    weights = np.empty(len(radii))
    for i in range(len(radii)):
        weights[i] = largest(taper(kind, lanes(radii[i])))
    return weights
