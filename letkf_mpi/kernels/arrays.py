"""Passes over whole arrays. Sums over members run in member order, whatever the array's shape."""

from typing import Any

import numpy as np

from letkf_mpi.kernels.compiler import inner, kernel
from letkf_mpi.kernels.pointers import (
    adjacent,
    allocate,
    as_blocks_beside,
    as_scalars,
    depth,
    like,
)
from letkf_mpi.kernels.simd import DEEPEST, LANES, lanes, largest, maximum, minimum, sqrt
from letkf_mpi.kernels.taper import taper

STRIP = 1024
"""Values of every member that are worked on at a time, in cache."""
MEAN, SPREAD, LEAST, GREATEST = range(4)


def frozen(values: np.ndarray, dtype: np.dtype | type) -> np.ndarray:
    """Numba would compile once for writable arrays and again for read-only ones."""
    view: np.ndarray = np.ascontiguousarray(values, dtype).view()
    view.flags.writeable = False
    return view


@kernel
def tally(before: np.ndarray, after: np.ndarray, counts: np.ndarray, extremes: np.ndarray) -> None:
    """Take in two of `summary`, as (statistic, column, row), but for values that a member lacks.

    counts[:, row] are of the values, of those that all members have alike, and of those that the
    analysis has changed. extremes[:, row] are the least before and after, and then the greatest.
    """
    for column in range(before.shape[1]):
        mean, spread = before[MEAN, column], before[SPREAD, column]
        new_mean, new_spread = after[MEAN, column], after[SPREAD, column]
        for row in range(len(mean)):
            counts[0, row] += mean[row] == mean[row]
            counts[1, row] += spread[row] == 0
            counts[2, row] += (
                abs(new_mean[row] - mean[row]) + abs(new_spread[row] - spread[row]) > 0
            )
        for side in range(2):
            found, least, greatest = after if side else before, extremes[side], extremes[2 + side]
            low, high = found[LEAST, column], found[GREATEST, column]
            for row in range(len(mean)):
                wet = mean[row] == mean[row]
                least[row] = low[row] if wet & (low[row] < least[row]) else least[row]
                greatest[row] = high[row] if wet & (high[row] > greatest[row]) else greatest[row]


def summary(members: np.ndarray) -> np.ndarray:
    """The MEAN, SPREAD, LEAST and GREATEST of members[member, value].

    The first two are NaN if any member is. The extremes pass over NaN, and are infinite if all are.
    """
    n = members.shape[1]
    result = allocate(4 * DEEPEST * -(-n // (DEEPEST * LANES))).reshape(4, -1)
    _summarize(members, result)
    return np.ascontiguousarray(result[:, :n])


def moments(members: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> None:
    """The mean and standard deviation of members[member, value]; NaN if any member is."""
    mean[:], spread[:], _, _ = summary(members)


@kernel
def _summarize(members: np.ndarray, result: np.ndarray) -> None:
    (k, n), step = members.shape, LANES * depth(members)
    whole, rest = n // step * step, np.zeros((k, step), members.dtype)
    for first in range(0, whole, step):
        _summarize_block(as_scalars(members, first), k, n, result, first)
    for member in range(k):
        for i in range(whole, n):
            rest[member, i - whole] = members[member, i]
    if whole < n:
        _summarize_block(as_scalars(rest, 0), k, step, result, whole)


@inner
def _summarize_block(values: Any, k: int, stride: int, result: np.ndarray, first: int) -> None:
    # From the first member, not from 0: the variance then loses no digits to the mean.
    origin = adjacent(values) * lanes(1.0)
    offset = square = like(as_blocks_beside(result, values), 0.0)
    least = like(as_blocks_beside(values, values), np.inf)
    greatest = -least
    for member in range(k):
        value = adjacent(as_scalars(values, member * stride))
        apart = value - origin
        offset += apart
        square += apart * apart
        least, greatest = minimum(value, least), maximum(value, greatest)
    spread = sqrt(abs(square - offset * offset / k) / (k - 1))
    as_blocks_beside(result[MEAN, first:], values)[0] = origin + offset / k
    as_blocks_beside(result[SPREAD, first:], values)[0] = spread
    as_blocks_beside(result[LEAST, first:], values)[0] = least
    as_blocks_beside(result[GREATEST, first:], values)[0] = greatest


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
