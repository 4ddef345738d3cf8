"""Finding the cell that holds a point, and the point's bilinear weights in it."""

from collections.abc import Callable, Iterator

import numpy as np

from letkf_mpi.grid.base import Grid, Stencil

Chart = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""Lays out (x, y) corners on the complex plane, with their point (x0, y0) at the origin."""

# How far a point may lie outside a cell, as a share of its size: to end the search, and to be
# taken when no cell does better, as on the edge of a grid whose positions were rounded.
_INSIDE, _ON_EDGE = 1e-11, 1e-4
_BATCH = 2**15


class Cells:
    """Quadrilaterals, as (cell, 4) columns in order round each. A triangle repeats a corner."""

    def __init__(self, grid: Grid, corners: np.ndarray) -> None:
        from scipy.spatial import KDTree

        self._space, self._x, self._y = grid.space, grid.x, grid.y
        self._corners = corners
        nodes = grid.space.embed(grid.x, grid.y)
        centres = np.asarray(sum(nodes[corner] for corner in corners.T)) / 4
        radius = np.max([np.linalg.norm(nodes[c] - centres, axis=1) for c in corners.T], axis=0)
        # A tree for each class of size, so that a few large cells do not widen every search.
        real = np.flatnonzero(radius > 0)
        size = np.floor(np.log2(radius[real] / np.median(radius[real])) / 2 + 0.5)
        self._classes = [
            (cells, KDTree(centres[cells], balanced_tree=False), 1.25 * radius[cells].max())
            for cells in (real[size == value] for value in np.unique(size))
        ]

    def stencil(self, x: np.ndarray, y: np.ndarray) -> Stencil:
        column, weight = np.zeros((len(x), 4), np.int64), np.zeros((len(x), 4))
        for start in range(0, len(x), _BATCH):
            batch = slice(start, start + _BATCH)
            column[batch], weight[batch] = self._search(x[batch], y[batch])
        for k in range(4):
            repeated = column[:, k] == column[:, k - 1]
            weight[repeated, k - 1] += weight[repeated, k]
            weight[repeated, k] = 0
        return Stencil.of(column, weight)

    def _search(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        column, weight = np.zeros((len(x), 4), np.int64), np.zeros((len(x), 4))
        miss = np.full(len(x), _ON_EDGE)
        places = self._space.embed(x, y)
        for chart, suited in self._charts(y):
            for points, cells in self._candidates(places, suited, miss):
                corners = self._corners[cells]
                flat = chart(self._x[corners], self._y[corners], x[points, None], y[points, None])
                weights, misses = _bilinear(flat)
                better = misses < miss[points]
                won = points[better]
                column[won], weight[won], miss[won] = (
                    corners[better],
                    weights[better],
                    misses[better],
                )
        return column, weight

    def _charts(self, y: np.ndarray) -> list[tuple[Chart, np.ndarray]]:
        """Cells are drawn in the grid's own coordinates, but for where those fail, at a pole."""
        if not self._space.spherical:
            return [(_plane, np.ones(len(y), bool))]
        return [(_cylinder, np.abs(y) < 85), (_polar, (np.abs(y) > 60) & (np.abs(y) <= 90))]

    def _candidates(
        self, places: np.ndarray, suited: np.ndarray, miss: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Points and a cell to try for each, nearest first, until `miss` says that it is found."""
        for cells, tree, reach in self._classes:
            points = np.flatnonzero(suited & (miss > _INSIDE))
            count = 2
            while len(points):
                _, nearest = tree.query(places[points], count, distance_upper_bound=reach)
                # Ties may come in another order in a longer list, so each list is tried whole.
                for neighbour in nearest.T:
                    pending = (neighbour < len(cells)) & (miss[points] > _INSIDE)
                    if not pending.any():
                        break
                    yield points[pending], cells[neighbour[pending]]
                points = points[(nearest[:, -1] < len(cells)) & (miss[points] > _INSIDE)]
                count *= 4


def _plane(x: np.ndarray, y: np.ndarray, x0: np.ndarray, y0: np.ndarray) -> np.ndarray:
    return (x - x0) + 1j * (y - y0)


def _cylinder(x: np.ndarray, y: np.ndarray, x0: np.ndarray, y0: np.ndarray) -> np.ndarray:
    east = x - x0 % 360
    east -= 360 * np.round(east / 360)
    east[np.ptp(east, axis=1) >= 180] = np.nan  # round a pole, or on the far side of one
    return east + 1j * (y - y0)


def _polar(x: np.ndarray, y: np.ndarray, x0: np.ndarray, y0: np.ndarray) -> np.ndarray:
    return (90 - np.sign(y0) * y) * np.exp(1j * np.radians(x - x0 % 360)) - (90 - np.abs(y0))


def _bilinear(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the origin in each cell, and how far outside the cell it is.

    The cell is a + b s + c t + d s t for s and t in [0, 1]. Where that is 0, a + b s is parallel
    to c + d s: a quadratic in s.
    """
    a = corners[:, 0]
    b, c = corners[:, 1] - a, corners[:, 3] - a
    d = corners[:, 2] - corners[:, 3] - b
    square, linear, constant = _cross(b, d), _cross(a, d) + _cross(b, c), _cross(a, c)
    with np.errstate(all="ignore"):
        root = np.sqrt(np.maximum(linear**2 - 4 * square * constant, 0))
        q = -(linear + np.copysign(root, linear)) / 2
        s = _unit(np.array([constant / q, q / square]))
        t = _unit(-((a + b * s) / (c + d * s)).real)
        miss = np.abs(a + b * s + (c + d * s) * t) / (np.abs(b) + np.abs(c) + np.abs(d))
    s, t, miss = (np.where(miss[1] < miss[0], pair[1], pair[0]) for pair in (s, t, miss))
    return np.column_stack([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t]), miss


def _cross(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return u.real * v.imag - u.imag * v.real


def _unit(values: np.ndarray) -> np.ndarray:
    """Clipped to [0, 1]. NaN, which arises at a repeated corner, becomes 0."""
    return np.fmin(np.fmax(values, 0), 1)
