"""Members' values at a rank's own and ghost columns, which kernels read where they lie."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from letkf_mpi.kernels.compiler import inner, kernel
from letkf_mpi.kernels.pointers import as_scalars, prefetch

_AHEAD = 6
"""Columns. They lie far apart in a state, and the processor cannot guess which comes next."""


class ColumnValues(NamedTuple):
    """Each is (member, column, level), with any strides. The ghosts are numbered after the own."""

    own: np.ndarray
    ghosts: np.ndarray

    @classmethod
    def without_ghosts(cls, own: np.ndarray) -> Self:
        return cls(own, own[:, :0])

    @classmethod
    def of(cls, values: "np.ndarray | ColumnValues") -> "ColumnValues":
        """An array is one member's (level, column)."""
        if isinstance(values, ColumnValues):
            return values
        return cls.without_ghosts(np.asarray(values).T[None])

    @property
    def members(self) -> int:
        return len(self.own)

    @property
    def columns(self) -> int:
        return self.own.shape[1] + self.ghosts.shape[1]

    @property
    def levels(self) -> int:
        return self.own.shape[2]

    @property
    def nbytes(self) -> int:
        return self.own.nbytes + self.ghosts.nbytes

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "ColumnValues":
        return ColumnValues(function(self.own), function(self.ghosts))

    def ends(self) -> "ColumnValues":
        """The first level and the last."""
        return self.map(lambda values: values[..., :: max(self.levels - 1, 1)])

    def take(self, columns: np.ndarray, member: int = 0) -> np.ndarray:
        """One member's (column, level) at these columns."""
        strided = self.strided()
        taken = np.empty((len(columns), self.levels), strided.own.dtype)
        _take(strided, member, columns, taken)
        return taken

    def halfway(self, these: np.ndarray, those: np.ndarray) -> np.ndarray:
        """The first member's (column, level) means of two columns; beside a NaN, the other's."""
        means = np.empty((len(these), self.levels))
        _halfway(self.strided(), np.array([these, those], np.int64), means)
        return means

    def strided(self, dtype: type | None = None) -> "Strided":
        dtype = dtype or (np.float32 if self.own.dtype == np.float32 else np.float64)
        own, ghosts = self.map(lambda values: np.asarray(values, dtype))
        return Strided(*_origin(own), *_origin(ghosts), own.shape[1], own.shape[2])


class Strided(NamedTuple):
    """`ColumnValues` for a kernel, which is then compiled once, whatever their order in memory."""

    own: np.ndarray
    """The first value alone."""
    own_steps: tuple[int, ...]
    ghosts: np.ndarray
    ghost_steps: tuple[int, ...]
    own_count: int
    levels: int


def _origin(values: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]]:
    """One member stands for all, as fixed levels do."""
    first, size = values[:1, :1, :1].reshape(-1), values.itemsize
    first.flags.writeable = False
    member, column, level = values.strides
    return first, (member // size * (len(values) > 1), column // size, level // size)


@inner
def column_of(values: Strided, member: int, column: int) -> tuple[Any, int]:
    """A pointer to the column's first level, and the step to the next."""
    if column < values.own_count:
        a, b, step = values.own_steps
        return as_scalars(values.own, member * a + column * b), step
    a, b, step = values.ghost_steps
    return as_scalars(values.ghosts, member * a + (column - values.own_count) * b), step


@kernel
def _take(values: Strided, member: int, columns: np.ndarray, taken: np.ndarray) -> None:
    for i in range(len(columns)):
        soon, step = column_of(values, member, columns[min(i + _AHEAD, len(columns) - 1)])
        for level in range(0, values.levels + 7, 8):
            prefetch(soon, min(level, values.levels - 1) * step)
        column, step = column_of(values, member, columns[i])
        row = as_scalars(taken, i * values.levels)
        if step == 1:  # which the compiler can do in vector registers
            for level in range(values.levels):
                row[level] = column[level]
        else:
            for level in range(values.levels):
                row[level] = column[level * step]


@kernel
def _halfway(values: Strided, pairs: np.ndarray, means: np.ndarray) -> None:
    for i in range(len(means)):
        this, step = column_of(values, 0, pairs[0, i])
        that, stride = column_of(values, 0, pairs[1, i])
        row = as_scalars(means, i * values.levels)
        if step == stride == 1:
            for level in range(values.levels):
                row[level] = _mean(this[level], that[level])
        else:
            for level in range(values.levels):
                row[level] = _mean(this[level * step], that[level * stride])


@inner
def _mean(a: float, b: float) -> float:
    return (1.0 * (a if a == a else b) + 1.0 * (b if b == b else a)) * 0.5
