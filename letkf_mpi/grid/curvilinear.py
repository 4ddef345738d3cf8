"""Grids of rows and columns that bend: map projections, tripolar and displaced-pole oceans."""

from functools import cached_property

import numpy as np

from letkf_mpi.grid.base import Grid, Stencil, Team
from letkf_mpi.grid.cells import Cells
from letkf_mpi.grid.space import Space

_HALO = 4
"""Ghost cells are looked for this far in from each edge."""


class Curvilinear(Grid):
    """Made of (ny, nx) positions, NaN where there is none."""

    def __init__(self, x: np.ndarray, y: np.ndarray, space: Space) -> None:
        self.space, self.shape = space, x.shape
        if min(self.shape) < 2:
            raise ValueError("a curvilinear grid needs at least two rows and two columns")
        self.x, self.y = np.asarray(x, float).ravel(), np.asarray(y, float).ravel()

    def find_repeats(self) -> None:
        """Set `originals`, if columns at the edges coincide: at a seam, or across a fold."""
        edge = np.ones(self.shape, bool)
        edge[_HALO:-_HALO, _HALO:-_HALO] = False
        columns = np.flatnonzero(edge.ravel() & np.isfinite(self.x + self.y))
        places = self.space.embed(self.x[columns], self.y[columns])
        step = self._gap(self._line(0), self._line(1))
        rounding = 8e-7 * np.abs(places).max(initial=0)  # of a longitude in float32
        pairs = _close_pairs(places, np.fmin(1e-3 * step, rounding))
        if len(pairs):
            self.originals = np.arange(self.x.size)
            np.minimum.at(self.originals, columns[pairs[:, 1]], columns[pairs[:, 0]])

    def stencil(self, x: np.ndarray, y: np.ndarray) -> Stencil:
        return self._cells.stencil(x, y)

    def prepare(self, team: Team) -> None:
        self._cells.prepare(team)

    def angle(self, columns: np.ndarray | None = None) -> np.ndarray:
        columns = np.arange(self.x.size) if columns is None else columns
        i = columns % self.shape[1]
        west, here, east = (
            self.space.embed(self.x[at], self.y[at])
            for at in (columns - (i > 0), columns, columns + (i < self.shape[1] - 1))
        )
        dx, dy, dz = (np.nan_to_num(here - west) + np.nan_to_num(east - here)).T
        if not self.space.spherical:
            return np.arctan2(dy, dx)
        lon, lat = np.radians(self.x[columns]), np.radians(self.y[columns])
        east = dy * np.cos(lon) - dx * np.sin(lon)
        north = dz * np.cos(lat) - (dx * np.cos(lon) + dy * np.sin(lon)) * np.sin(lat)
        return np.nan_to_num(np.arctan2(north, east))

    @property
    def wraps(self) -> tuple[bool, ...]:
        return False, self._wraps

    @cached_property
    def _cells(self) -> Cells:
        rows, across = self.shape[0] - (self._fold is None), self.shape[1] - (not self._wraps)
        return Cells(self, rows * across, self._corners)

    def _corners(self, cells: np.ndarray) -> np.ndarray:
        """(cell, 4) columns, for cells numbered row by row."""
        ny, nx = self.shape
        j, i = np.divmod(cells[:, None], nx - (not self._wraps))
        j, i = j + np.array([0, 0, 1, 1]), (i + np.array([0, 1, 1, 0])) % nx
        corners = j * nx + i if self._fold is None else np.where(j < ny, j * nx + i, self._fold[i])
        if not (lost := np.isnan(self.x[corners] + self.y[corners])).any():
            return corners
        # A cell that has lost one corner to the land is still a triangle; with more, it is none.
        corners = np.where(lost, np.roll(corners, 1, axis=1), corners)
        return np.where(lost.sum(axis=1, keepdims=True) <= 1, corners, corners[:, :1])

    def _line(self, i: int) -> np.ndarray:
        """The columns with this index along x."""
        return np.arange(i % self.shape[1], self.x.size, self.shape[1])

    @cached_property
    def _wraps(self) -> bool:
        """Whether the last column lies beside the first."""
        first, second, last = map(self._line, (0, 1, -1))
        return self.shape[1] > 3 and self._gap(first, last) < 1.5 * self._gap(first, second)

    @cached_property
    def _fold(self) -> np.ndarray | None:
        """The row beyond the last, if that is the last again in reverse, as on a tripolar grid."""
        if not (self.space.spherical and self._wraps):
            return None
        inner, last = np.arange(self.x.size - 2 * self.shape[1], self.x.size).reshape(2, -1)
        mirrors = [np.roll(last[::-1], shift) for shift in (0, 1, -1)]
        mirror = min(mirrors, key=lambda row: self._gap(last, row))
        return mirror if self._gap(last, mirror) < 2.5 * self._gap(last, inner) else None

    def _gap(self, these: np.ndarray, those: np.ndarray) -> float:
        """The typical distance between two lines of columns."""
        a, b = (self.space.embed(self.x[line], self.y[line]) for line in (these, those))
        distance = np.linalg.norm(a - b, axis=1)
        known = distance[np.isfinite(distance)]
        return float(np.median(known)) if len(known) else np.nan

    def __str__(self) -> str:
        kind = "tripolar" if self._fold is not None else "curvilinear"
        ends = ", periodic" if self._wraps else ""
        return f"{kind} grid, {self.shape[1]} x {self.shape[0]}{ends}"


def _close_pairs(places: np.ndarray, within: float) -> np.ndarray:
    """(pair, 2) ascending indices of the places that are so close. They are found as neighbours
    along an oblique axis, which spares a curvilinear grid the import of SciPy."""
    along = places @ (np.array([1, 2**0.5, np.pi]) / np.sqrt(3 + np.pi**2))
    order, first, pairs = np.argsort(along), np.arange(len(along)), [np.empty((0, 2), np.int64)]
    for step in range(1, len(order)):
        first = first[first + step < len(order)]
        first = first[along[order[first + step]] - along[order[first]] <= within]
        if not len(first):
            break
        both = np.sort([order[first], order[first + step]], axis=0)
        pairs.append(both.T[np.linalg.norm(places[both[0]] - places[both[1]], axis=1) <= within])
    return np.concatenate(pairs)
