"""Interpolation to observations: across the columns of a stencil, then between two levels.

A stencil is (start, column, weight): point i takes the entries `start[i]:start[i + 1]`. Results are
(member, point). An argument that has one member serves all.
"""

import numpy as np

from letkf_mpi.kernels.columns import ColumnValues, Strided, column_of
from letkf_mpi.kernels.compiler import inner, kernel
from letkf_mpi.kernels.pointers import as_scalars, prefetch

# Levels are often stored as float32, and an observation on the last one must stay inside.
_ROUNDING = 2e-7
# A member is far larger than the cache, and the processor cannot guess which values come next.
_AHEAD = 24


def interpolate(values: ColumnValues, stencil: tuple, position: np.ndarray) -> np.ndarray:
    """The values at each point's fractional level; NaN if it is dry or has none."""
    position = _by_member(position)
    result = np.empty((max(values.members, len(position)), position.shape[1]))
    _interpolate(values.strided(), stencil, position, result)
    return result


def profiles(values: ColumnValues, stencil: tuple) -> np.ndarray:
    """(member, point, level)"""
    result = np.empty((values.members, len(stencil[0]) - 1, values.levels))
    _profiles(values.strided(), stencil, result)
    return result


def locate(
    levels: ColumnValues,
    stencil: tuple,
    z: np.ndarray,
    pascals: float | None = None,
    guess: np.ndarray | None = None,
) -> np.ndarray:
    """The fractional level of each z among the levels; NaN outside them.

    Levels may rise or fall, and may end early in NaN, as at the sea floor. With the `pascals` in
    their unit they are pressures, and z is ln(p). A `guess`, such as the answer for another member,
    spares the search.
    """
    z = _by_member(z)
    position = np.empty((max(levels.members, len(z)), z.shape[1]))
    position[:] = np.nan if guess is None else guess
    _locate(levels.strided(np.float64), float(pascals or 0), stencil, z, position)
    return position


def warm_up() -> None:
    """Compile, or load, every specialisation."""
    stencil = np.array([0, 1]), np.array([0]), np.ones(1)
    for dtype in np.float32, np.float64:
        values = ColumnValues.of(np.zeros((3, 3), dtype))
        interpolate(values, stencil, locate(values, stencil, np.zeros(1)))
        profiles(values, stencil)
        values.take(stencil[1])
        values.halfway(stencil[1], stencil[1])


def _by_member(values: np.ndarray) -> np.ndarray:
    return np.require(np.atleast_2d(values), float, ["C", "W"])


@inner
def _across(
    values: Strided, member: int, level: int, stencil: tuple, i: int, pascals: float
) -> float:
    """The weighted mean of the corners that are wet on this level; of ln(p), if `pascals`."""
    start, column, weight = stencil
    total = wet = 0.0
    for entry in range(start[i], start[i + 1]):
        corner, step = column_of(values, member, column[entry])
        value = 1.0 * corner[level * step]  # in double precision
        if pascals:
            value = np.log(value * pascals) if value > 0 else np.nan
        if value == value:
            total += weight[entry] * value
            wet += weight[entry]
    return total / wet if wet > 0 else np.nan


@inner
def _prefetch(values: Strided, member: int, stencil: tuple, position: np.ndarray, i: int) -> None:
    """The corners of a point that comes soon after this one."""
    (start, column, _), soon = stencil, min(i + _AHEAD, len(position) - 1)
    if position[soon] >= 0:
        # Unsigned indices spare Numba its test for negative ones.
        for entry in range(np.uint64(start[soon]), np.uint64(start[soon + 1])):
            corner, step = column_of(values, member, column[entry])
            prefetch(corner, np.int64(position[soon]) * step)


@kernel
def _interpolate(
    values: Strided, stencil: tuple, positions: np.ndarray, result: np.ndarray
) -> None:
    start, column, weight = stencil
    for member in range(len(result)):
        position = positions[min(member, len(positions) - 1)]
        for i in range(len(position)):
            _prefetch(values, member, stencil, position, i)
            if not position[i] >= 0:
                result[member, i] = np.nan
                continue
            level = np.int64(position[i])
            fraction = position[i] - level
            beyond = level + (fraction > 0)
            near = far = total = 0.0
            for entry in range(np.uint64(start[i]), np.uint64(start[i + 1])):
                corner, step = column_of(values, member, column[entry])
                near += weight[entry] * corner[level * step]
                far += weight[entry] * corner[beyond * step]
                total += weight[entry]
            near, far = near / total, far / total
            if np.isnan(near + far):  # some corner is dry
                near = _across(values, member, level, stencil, i, 0.0)
                far = _across(values, member, beyond, stencil, i, 0.0)
            result[member, i] = near + fraction * (far - near)


@kernel
def _profiles(values: Strided, stencil: tuple, result: np.ndarray) -> None:
    """As `_across`, for all levels at once."""
    (start, column, weight), wet = stencil, np.empty(values.levels)
    for member in range(len(result)):
        for i in range(result.shape[1]):
            total = as_scalars(result[member, i], 0)
            for level in range(values.levels):
                total[level] = wet[level] = 0.0
            for entry in range(start[i], start[i + 1]):
                (corner, step), share = column_of(values, member, column[entry]), weight[entry]
                for level in range(values.levels):
                    value = corner[level * step]
                    total[level] += share * value if value == value else 0.0
                    wet[level] += share if value == value else 0.0
            for level in range(values.levels):
                total[level] = total[level] / wet[level] if wet[level] > 0 else np.nan


@kernel
def _locate(
    levels: Strided, pascals: float, stencil: tuple, zs: np.ndarray, positions: np.ndarray
) -> None:
    """`positions` holds the guesses at first."""
    for member in range(len(positions)):
        position, z = positions[member], zs[min(member, len(zs) - 1)]
        for i in range(len(z)):
            _prefetch(levels, member, stencil, position, i)
            position[i] = _near_guess(levels, member, pascals, stencil, i, z[i], position[i])
            if np.isnan(position[i]):
                position[i] = _by_bisection(levels, member, pascals, stencil, i, z[i])


@inner
def _near_guess(
    levels: Strided, member: int, pascals: float, stencil: tuple, i: int, z: float, guess: float
) -> float:
    """Try the guessed level, and then the next toward z."""
    (start, column, weight), low = stencil, np.int64(guess if guess >= 0 else -1.0)
    for _ in range(2):
        if not 0 <= low < levels.levels - 1:
            break
        near = far = total = 0.0
        for entry in range(np.uint64(start[i]), np.uint64(start[i + 1])):
            corner, step = column_of(levels, member, column[entry])
            this, that = corner[low * step], corner[(low + 1) * step]
            if pascals:
                this, that = np.log(this * pascals), np.log(that * pascals)
            near += weight[entry] * this
            far += weight[entry] * that
            total += weight[entry]
        near, far = near / total, far / total
        if not np.isfinite(near + far):  # some corner is dry
            break
        fraction = (z - near) / (far - near)
        if 0 <= fraction < 1:
            return low + fraction
        low += 1 if fraction > 0 else -1
    return np.nan


@inner
def _by_bisection(
    levels: Strided, member: int, pascals: float, stencil: tuple, i: int, z: float
) -> float:
    low, high = np.int64(0), np.int64(levels.levels)
    near, far = _across(levels, member, low, stencil, i, pascals), np.nan
    second = _across(levels, member, min(1, high - 1), stencil, i, pascals)
    sign = 1.0 if second > near else -1.0
    while high - low > 1:
        middle = (low + high) // 2
        height = _across(levels, member, middle, stencil, i, pascals)
        if sign * height <= sign * z:
            low, near = middle, height
        else:
            high, far = middle, height
    fraction = (z - near) / (far - near) if far != near else np.nan
    if 0 <= fraction <= 1:
        return low + fraction
    return float(low) if abs(z - near) <= _ROUNDING * abs(near) else np.nan
