"""Moving values half a step along an axis."""

import numpy as np

from letkf_mpi.grid.base import Grid
from letkf_mpi.grid.mesh import Mesh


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
    mean = (these + those) * 0.5
    if not np.isnan(np.min(mean, initial=0)):
        return mean
    return np.where(np.isnan(mean), np.fmax(these, those), mean)


def flanks(source: Grid, target: Grid, between: list[bool], columns: np.ndarray) -> np.ndarray:
    """The columns of one grid that lie on either side of these columns of another.

    The result has an axis of 2 for each axis that is staggered, and then one for `columns`.
    `between` is as for `restagger`, by axis.
    """
    columns = columns if target.originals is None else target.originals[columns]
    if isinstance(source, Mesh):
        return source.nearest_two(target.x[columns], target.y[columns])
    found = np.zeros(len(columns), np.int64)
    indices = np.unravel_index(columns, target.shape)
    for axis, (old, new) in enumerate(zip(source.shape, target.shape)):
        if old == new and not between[axis]:
            found = found * old + indices[axis]
            continue
        sides = indices[axis] + np.array([[0], [1]]) - (new > old)
        wraps = source.wraps[axis] and source.originals is None
        found = found[..., None, :] * old + (sides % old if wraps else np.clip(sides, 0, old - 1))
    return found


def staggered(source: Grid, target: Grid) -> bool:
    """Whether `flanks` can relate the two."""
    if len(source.shape) != len(target.shape):
        return False
    listed = isinstance(source, Mesh) and len(source.shape) == 1
    return listed or bool(np.abs(np.subtract(source.shape, target.shape)).max() <= 1)
