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
    return np.moveaxis(halfway(values[:-1], values[1:]), 0, axis)


def halfway(these: np.ndarray, those: np.ndarray) -> np.ndarray:
    """The mean; beside a NaN, the other's value."""
    mean = (these + those) / 2
    return np.where(np.isnan(mean), np.fmax(these, those), mean)


def flanks(
    source: tuple[int, ...], target: tuple[int, ...], between: list[bool], columns: np.ndarray
) -> np.ndarray:
    """The columns of one grid that `restagger` would average for these columns of another.

    The result has an axis of 2 for each axis that is staggered, and then one for `columns`.
    """
    found = np.zeros(len(columns), np.int64)
    for old, new, shifted, index in zip(source, target, between, np.unravel_index(columns, target)):
        if old == new and not shifted:
            found = found * old + index
        else:
            sides = np.clip(index + np.array([[0], [1]]) - (new > old), 0, old - 1)
            found = found[..., None, :] * old + sides
    return found
