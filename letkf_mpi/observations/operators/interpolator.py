"""Interpolation of members' fields to observations."""

import copy
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.grid.base import Grid, Stencil
from letkf_mpi.kernels.columns import ColumnValues
from letkf_mpi.kernels.interpolate import interpolate, locate, profiles

_FEW = 2000


@lru_cache(maxsize=8)
def _stencil(grid: Grid, positions: bytes) -> Stencil:
    """Stations come again, for each variable and in each cycle."""
    return grid.stencil(*np.frombuffer(positions).reshape(2, -1).copy())


class Interpolator:
    """Interpolates a field to fixed horizontal positions. Results are (member, observation)."""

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
        levels: ColumnValues,
        z: np.ndarray,
        pascals: float | None = None,
        guess: np.ndarray | None = None,
    ) -> np.ndarray:
        """The fractional level of each z; NaN outside the levels. The rest is as for the kernel."""
        stencil = tuple(self.stencil)
        if levels.columns == 1:  # all columns are alike: every point takes the one there is
            stencil = np.arange(self.count + 1), np.zeros(self.count, np.int64), np.ones(self.count)
        return locate(levels, stencil, z, pascals, guess)

    def at(self, values: ColumnValues, position: np.ndarray) -> np.ndarray:
        return interpolate(values, tuple(self.stencil), position)

    def profiles(self, values: ColumnValues) -> np.ndarray:
        """(member, observation, level)"""
        if values.columns == 1:
            return np.concatenate(values, axis=1, dtype=float).repeat(self.count, axis=1)
        return profiles(values, tuple(self.stencil))

    def distances(self, values: ColumnValues, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """From each position to the columns that it reads, by their weights: in km on the sphere.

        A column is read unless both its ends are masked in the first member.
        """
        (start, column, weight), grid = self.stencil, self.field.grid
        used = np.zeros(values.columns, bool)
        used[column] = True
        columns, slot = np.flatnonzero(used), np.cumsum(used, dtype=np.int32) - 1
        there = grid.space.embed(*grid.positions(columns))
        wet = np.isfinite(values.ends().take(columns)).any(axis=1)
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
        angle = self.field.grid.angle()
        # By way of the unit vector, since angles jump by a full turn.
        unit = ColumnValues.of(np.vstack([np.sin(angle), np.cos(angle)]))
        sine, cosine = self.profiles(unit)[0].T.copy()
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
