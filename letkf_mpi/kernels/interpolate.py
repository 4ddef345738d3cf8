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


def locate(
    levels: np.ndarray,
    stencil: tuple,
    z: np.ndarray,
    pascals: float | None = None,
    guess: np.ndarray | None = None,
) -> np.ndarray:
    """The fractional level of each z among (level, column) levels; NaN outside them.

    Levels may rise or fall, and may end early in NaN, as at the sea floor. With the `pascals` in
    their unit they are pressures, and z is ln(p). A `guess`, such as the answer for another member,
    spares the search.
    """
    position = np.full(len(z), np.nan) if guess is None else guess.copy()
    _locate(_frozen(levels, np.float64), float(pascals or 0), *stencil, z, position)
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


@inner
def _z(
    levels: np.ndarray,
    pascals: float,
    level: int,
    column: np.ndarray,
    weight: np.ndarray,
    first: int,
    last: int,
) -> float:
    """As `_across`; but of ln(p), if the levels are pressures."""
    if not pascals:
        return _across(levels, level, column, weight, first, last)
    total = wet = 0.0
    for entry in range(first, last):
        pressure = levels[level, column[entry]] * pascals
        if pressure > 0:
            total += weight[entry] * np.log(pressure)
            wet += weight[entry]
    return total / wet if wet > 0 else np.nan


@kernel
def _locate(
    levels: np.ndarray,
    pascals: float,
    start: np.ndarray,
    column: np.ndarray,
    weight: np.ndarray,
    z: np.ndarray,
    position: np.ndarray,
) -> None:
    """`position` holds the guesses at first."""
    count = len(levels)
    for i in range(len(z)):
        soon = min(i + _AHEAD, len(z) - 1)
        if position[soon] >= 0:
            for entry in range(start[soon], start[soon + 1]):
                prefetch(levels, (np.int64(position[soon]), column[entry]))
        first, last = start[i], start[i + 1]
        low = np.int64(position[i] if position[i] >= 0 else -1.0)
        fraction = np.nan
        for _ in range(2):  # the guessed level, and then the next toward z
            if not 0 <= low < count - 1:
                break
            near = far = total = 0.0
            for entry in range(np.uint64(first), np.uint64(last)):
                corner = np.uint64(column[entry])
                this, that = levels[np.uint64(low), corner], levels[np.uint64(low + 1), corner]
                if pascals:
                    this, that = np.log(this * pascals), np.log(that * pascals)
                near += weight[entry] * this
                far += weight[entry] * that
                total += weight[entry]
            near, far = near / total, far / total
            if not np.isfinite(near + far):  # some corner is dry
                break
            fraction = (z[i] - near) / (far - near)
            if 0 <= fraction < 1:
                break
            low += 1 if fraction > 0 else -1
        if 0 <= fraction < 1:
            position[i] = low + fraction
            continue
        low, high = np.int64(0), np.int64(count)
        near, far = _z(levels, pascals, low, column, weight, first, last), np.nan
        second = _z(levels, pascals, min(1, count - 1), column, weight, first, last)
        sign = 1.0 if second > near else -1.0
        while high - low > 1:
            middle = (low + high) // 2
            height = _z(levels, pascals, middle, column, weight, first, last)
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
