"""Horizontal interpolation of a member's fields to observations."""

import copy
from collections.abc import Callable, Hashable, Iterable
from functools import lru_cache, reduce

import numpy as np

from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.grid.base import Grid, Stencil
from letkf_mpi.grid.vertical import Reader, Vertical
from letkf_mpi.kernels.interpolate import interpolate, locate

_FEW = 2000


class MemberFields:
    """One member's fields and heights, each fetched once."""

    def __init__(self, read: Reader) -> None:
        self._read = read
        self._fields: dict[str, np.ndarray] = {}
        self._known: dict[Hashable, np.ndarray] = {}

    def __call__(self, name: str) -> np.ndarray:
        """In one order, for NumPy's functions may round differently with other strides."""
        self._fields[name] = values = np.ascontiguousarray(self._as_held(name))
        return values

    def _as_held(self, name: str) -> np.ndarray:
        if name not in self._fields:
            self._fields[name] = self._read(name)
        return self._fields[name]

    def levels(self, vertical: Vertical) -> np.ndarray:
        """As `heights`, but in their own units."""
        if not callable(levels := vertical.levels):
            return levels[:, None]
        return self.once((vertical, "levels"), lambda: np.asarray(levels(self._as_held), float))

    def heights(self, vertical: Vertical) -> np.ndarray:
        if vertical not in self._known:
            self._known[vertical] = vertical.heights(self._as_held)
        return self._known[vertical]

    def observed(self, field: Field) -> np.ndarray:
        """What observations see of a field: of several copies, the current one or their sum."""
        if field.copies == 1:
            return self._as_held(field.name)  # to be interpolated, whatever its strides
        copies = self(field.name).reshape(field.copies, field.levels // field.copies, -1)
        if field.current is None:
            return self.once(field, lambda: reduce(np.add, copies.astype(float)))
        return copies[field.current]

    def once(self, key: Hashable, function: Callable[[], np.ndarray]) -> np.ndarray:
        if key not in self._known:
            self._known[key] = function()
        return self._known[key]


@lru_cache(maxsize=8)
def _stencil(grid: Grid, positions: bytes) -> Stencil:
    """Stations come again, for each variable and in each cycle."""
    return grid.stencil(*np.frombuffer(positions).reshape(2, -1).copy())


class Interpolator:
    """Interpolates a field to fixed horizontal positions."""

    def __init__(self, field: Field, x: np.ndarray, y: np.ndarray) -> None:
        self.field = field
        self.count = len(x)
        if self.count <= _FEW:
            self.stencil = _stencil(field.grid, np.array([x, y], float).tobytes())
        else:
            self.stencil = field.grid.stencil(x, y)
        self.outside = self.stencil.start[1:] == self.stencil.start[:-1]

    def of(self, field: Field) -> "Interpolator":
        """The same positions, for another field of the same grid."""
        interp = copy.copy(self)
        interp.field = field
        return interp

    def locate(
        self,
        levels: np.ndarray,
        z: np.ndarray,
        pascals: float | None = None,
        guess: np.ndarray | None = None,
    ) -> np.ndarray:
        """The fractional level of each z; NaN outside the levels. The rest is as for the kernel."""
        stencil: tuple = self.stencil
        if levels.shape[1] == 1:  # all columns are alike: every point takes the one there is
            stencil = np.arange(self.count + 1), np.zeros(self.count, np.int64), np.ones(self.count)
        return locate(levels, stencil, z, pascals, guess)

    def at(self, values: np.ndarray, position: np.ndarray) -> np.ndarray:
        return interpolate(values, self.stencil, position)

    def profiles(self, values: np.ndarray) -> np.ndarray:
        """(level, column) values as (observation, level)."""
        if values.shape[1] == 1:
            return np.tile(values.T.astype(float), (self.count, 1))
        levels = range(len(values))
        return np.column_stack([self.at(values, np.full(self.count, float(k))) for k in levels])

    def distances(self, values: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """From each position to the columns that it reads, by their weights: in km on the sphere.

        A column of (level, column) `values` is read unless both its ends are masked.
        """
        (start, column, weight), grid = self.stencil, self.field.grid
        used = np.zeros(values.shape[1], bool)
        used[column] = True
        columns, slot = np.flatnonzero(used), np.cumsum(used, dtype=np.int32) - 1
        there = grid.space.embed(*grid.positions(columns))
        wet = np.isfinite(values[0, columns]) | np.isfinite(values[-1, columns])
        result = np.empty(self.count)
        for first in range(0, self.count, _FEW):  # so that the work stays in the cache
            rows, ends = slice(first, first + _FEW), start[first : first + _FEW + 1]
            counts, at = np.diff(ends), slot[column[ends[0] : ends[-1]]]
            here = grid.space.embed(x[rows], y[rows]).repeat(counts, axis=0)
            apart = grid.space.distance(here, there.take(at, axis=0))
            point, share = (
                np.arange(len(counts)).repeat(counts),
                weight[ends[0] : ends[-1]] * wet[at],
            )
            total, read = (np.bincount(point, part, len(counts)) for part in (share * apart, share))
            result[rows] = total / np.where(read > 0, read, np.nan)
        return result

    def angle(self) -> np.ndarray:
        """From east to the grid's x axis, anticlockwise, in radians."""
        angle = self.field.grid.angle().reshape(1, -1)
        # By way of the unit vector, since angles jump by a full turn.
        sine, cosine = (self.at(f(angle), np.zeros(self.count)) for f in (np.sin, np.cos))
        return np.arctan2(sine, cosine)


def interpolators_of(
    names: Iterable[str], layout: Layout, x: np.ndarray, y: np.ndarray
) -> dict[str, Interpolator]:
    """One for each of these fields. Those of one grid share its stencil."""
    by_grid: dict[Grid, Interpolator] = {}
    interps = {}
    for name in names:
        field = layout.fields[name]
        if field.grid in by_grid:
            interps[name] = by_grid[field.grid].of(field)
        else:
            interps[name] = by_grid[field.grid] = Interpolator(field, x, y)
    return interps
