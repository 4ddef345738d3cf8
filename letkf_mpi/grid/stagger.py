"""Moving values half a step along an axis."""

import numpy as np


def restagger(
    values: np.ndarray, axis: int, size: int, between: bool = False, extrapolate: bool = False
) -> np.ndarray:
    """Values at the `size` points that lie around, or between, those along an axis.

    If there are as many new points as old they are the same points, unless `between` says that
    each is half a step on. Beside a NaN, the other neighbour's value is taken.
    """
    extra = size - values.shape[axis]
    if abs(extra) > 1:
        raise ValueError(f"{values.shape[axis]} points are not staggered with {size}")
    if extra == 0 and not between:
        return values
    values = np.moveaxis(values, axis, 0)
    ends = [(int(extra > 0), int(extra >= 0))] + [(0, 0)] * (values.ndim - 1)
    if extrapolate:
        values = np.pad(values, ends, "reflect", reflect_type="odd")
    else:
        values = np.pad(values, ends, "edge")
    mean = (values[:-1] + values[1:]) / 2
    return np.moveaxis(np.where(np.isnan(mean), np.fmax(values[:-1], values[1:]), mean), 0, axis)
