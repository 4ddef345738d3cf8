"""Interpolation to observations: across the columns of a stencil, then between two levels.

A stencil is (start, column, weight): point i takes the entries `start[i]:start[i + 1]`.
"""

import numpy as np

from letkf_mpi.kernels.compiler import inner, kernel
from letkf_mpi.kernels.pointers import prefetch

# Levels are often stored as float32, and an observation on the last one must stay inside.
_ROUNDING = 2e-7
# A member is far larger than the cache, and the processor cannot guess which values come next.
_AHEAD = 24


def interpolate(values: np.ndarray, stencil: tuple, position: np.ndarray) -> np.ndarray:
    """(level, column) values at each point's fractional level; NaN if it is dry or has none."""
    result = np.empty(len(position))
    dtype = np.float32 if values.dtype == np.float32 else np.float64
    _interpolate(_frozen(values, dtype), *stencil, position, result)
    return result


def locate(heights: np.ndarray, stencil: tuple, z: np.ndarray) -> np.ndarray:
    """The fractional level of each z among (level, column) heights; NaN outside them.

    Heights may rise or fall, and may end early in NaN, as at the sea floor.
    """
    position = np.empty(len(z))
    _locate(_frozen(heights, np.float64), *stencil, z, position)
    return position


def warm_up() -> None:
    """Compile, or load, every specialisation."""
    stencil = np.array([0, 1]), np.array([0]), np.ones(1)
    for dtype in np.float32, np.float64:
        square = np.zeros((3, 3), dtype)
        for values in square, square.T, square[:2, :2]:
            interpolate(values, stencil, locate(values, stencil, np.zeros(1)))


def _frozen(values: np.ndarray, dtype: type) -> np.ndarray:
    """Read-only, so that Numba compiles for one kind; and not copied, whatever its strides."""
    view: np.ndarray = np.asarray(values, dtype).view()
    view.flags.writeable = False
    return view


@inner
def _across(
    values: np.ndarray, level: int, column: np.ndarray, weight: np.ndarray, first: int, last: int
) -> float:
    """The weighted mean of the corners that are wet on this level."""
    total = wet = 0.0
    for entry in range(first, last):
        value = values[level, column[entry]]
        if value == value:
            total += weight[entry] * value
            wet += weight[entry]
    return total / wet if wet > 0 else np.nan


@kernel
def _interpolate(
    values: np.ndarray,
    start: np.ndarray,
    column: np.ndarray,
    weight: np.ndarray,
    position: np.ndarray,
    result: np.ndarray,
) -> None:
    for i in range(len(position)):
        soon = min(i + _AHEAD, len(position) - 1)
        if position[soon] >= 0:
            for entry in range(np.uint64(start[soon]), np.uint64(start[soon + 1])):
                prefetch(values, (np.int64(position[soon]), column[entry]))
        if not position[i] >= 0:
            result[i] = np.nan
            continue
        # Unsigned indices spare Numba its test for negative ones.
        first, last, level = np.uint64(start[i]), np.uint64(start[i + 1]), np.uint64(position[i])
        fraction = position[i] - level
        beyond = level + np.uint64(fraction > 0)
        near = far = total = 0.0
        for entry in range(first, last):
            corner = np.uint64(column[entry])
            near += weight[entry] * values[level, corner]
            far += weight[entry] * values[beyond, corner]
            total += weight[entry]
        near, far = near / total, far / total
        if np.isnan(near + far):  # some corner is dry
            near = _across(values, np.int64(level), column, weight, start[i], start[i + 1])
            far = _across(values, np.int64(beyond), column, weight, start[i], start[i + 1])
        result[i] = near + fraction * (far - near)


@kernel
def _locate(
    heights: np.ndarray,
    start: np.ndarray,
    column: np.ndarray,
    weight: np.ndarray,
    z: np.ndarray,
    position: np.ndarray,
) -> None:
    levels = len(heights)
    for i in range(len(z)):
        first, last = start[i], start[i + 1]
        low, high = np.int64(0), np.int64(levels)
        near, far = _across(heights, low, column, weight, first, last), np.nan
        second = _across(heights, min(1, levels - 1), column, weight, first, last)
        sign = 1.0 if second > near else -1.0
        while high - low > 1:
            middle = (low + high) // 2
            height = _across(heights, middle, column, weight, first, last)
            if sign * height <= sign * z[i]:
                low, near = middle, height
            else:
                high, far = middle, height
        fraction = (z[i] - near) / (far - near) if far != near else np.nan
        if 0 <= fraction <= 1:
            position[i] = low + fraction
        elif abs(z[i] - near) <= _ROUNDING * abs(near):
            position[i] = low
        else:
            position[i] = np.nan
