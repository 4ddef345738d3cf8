"""Grids of rows and columns that bend: map projections, tripolar and displaced-pole oceans."""

from functools import cached_property

import numpy as np

from letkf_mpi.grid.base import Grid, Stencil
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
        self._index = np.arange(x.size).reshape(x.shape)

    def find_repeats(self) -> None:
        """Set `originals`, if columns at the edges coincide: at a seam, or across a fold."""
        from scipy.spatial import KDTree

        edge = np.ones(self.shape, bool)
        edge[_HALO:-_HALO, _HALO:-_HALO] = False
        columns = np.flatnonzero(edge.ravel() & np.isfinite(self.x + self.y))
        places = self.space.embed(self.x[columns], self.y[columns])
        step = self._gap(self._index[:, 0], self._index[:, 1])
        rounding = 8e-7 * np.abs(places).max(initial=0)  # of a longitude in float32
        pairs = KDTree(places).query_pairs(np.fmin(1e-3 * step, rounding), output_type="ndarray")
        if len(pairs):
            self.originals = self._index.flatten()
            np.minimum.at(self.originals, columns[pairs[:, 1]], columns[pairs[:, 0]])

    def stencil(self, x: np.ndarray, y: np.ndarray) -> Stencil:
        return self._cells.stencil(x, y)

    def angle(self) -> np.ndarray:
        nodes = self.space.embed(self.x, self.y).reshape(*self.shape, 3)
        steps = np.pad(np.nan_to_num(np.diff(nodes, axis=1)), ((0, 0), (1, 1), (0, 0)))
        dx, dy, dz = (steps[:, :-1] + steps[:, 1:]).reshape(-1, 3).T
        if not self.space.spherical:
            return np.arctan2(dy, dx)
        lon, lat = np.radians(self.x), np.radians(self.y)
        east = dy * np.cos(lon) - dx * np.sin(lon)
        north = dz * np.cos(lat) - (dx * np.cos(lon) + dy * np.sin(lon)) * np.sin(lat)
        return np.nan_to_num(np.arctan2(north, east))

    @property
    def wraps(self) -> tuple[bool, ...]:
        return False, self._wraps

    @cached_property
    def _cells(self) -> Cells:
        index = self._index
        if self._fold is not None:
            index = np.vstack([index, self._fold])
        if self._wraps:
            index = np.column_stack([index, index[:, 0]])
        corners = np.stack([index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]], -1)
        corners = corners.reshape(-1, 4)
        # A cell that has lost one corner to the land is still a triangle.
        lost = np.isnan(self.x + self.y)[corners]
        corners = np.where(lost, np.roll(corners, 1, axis=1), corners)
        return Cells(self, corners[lost.sum(axis=1) <= 1])

    @cached_property
    def _wraps(self) -> bool:
        """Whether the last column lies beside the first."""
        first, second, last = self._index[:, [0, 1, -1]].T
        return self.shape[1] > 3 and self._gap(first, last) < 1.5 * self._gap(first, second)

    @cached_property
    def _fold(self) -> np.ndarray | None:
        """The row beyond the last, if that is the last again in reverse, as on a tripolar grid."""
        if not (self.space.spherical and self._wraps):
            return None
        last, inner = self._index[-1], self._index[-2]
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
