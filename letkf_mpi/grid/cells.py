"""Finding the cell that holds a point, and the point's bilinear weights in it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from letkf_mpi.grid.base import Grid, Stencil, Team
from letkf_mpi.kernels import tree
from letkf_mpi.kernels.arrays import frozen

Chart = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""Lays out (x, y) corners on the complex plane, with their point (x0, y0) at the origin."""

# How far a point may lie outside a cell, as a share of its size: to end the search, and to be
# taken when no cell does better, as on the edge of a grid whose positions were rounded.
_INSIDE, _ON_EDGE = 1e-11, 1e-4
_BATCH = 2**14
"""Points, or cells, that are worked on at a time."""
_RUN = 64
"""Consecutive cells that share a bounding box."""


class Cells:
    """Quadrilaterals. Only a box round each run of them is kept, so a rank that searches its own
    subdomain builds nothing for the rest of the grid.

    `corners` gives (cell, 4) columns, in order round each of the cells with these numbers. A
    triangle repeats a corner. The search is quickest if consecutive cells lie together.
    """

    def __init__(self, grid: Grid, count: int, corners: Callable[[np.ndarray], np.ndarray]) -> None:
        self._space, self._x, self._y = grid.space, grid.x, grid.y
        self._count, self._corners = count, corners

    @cached_property
    def boxes(self) -> np.ndarray:
        return self.some_boxes(0, 1)

    def prepare(self, team: Team) -> None:
        self.boxes = np.concatenate(team.allgather(self.some_boxes(team.rank, team.size)))

    def some_boxes(self, part: int, parts: int) -> np.ndarray:
        """One of so many equal parts of the boxes."""
        first, end = (-(-self._count // _RUN) * n // parts * _RUN for n in (part, part + 1))
        boxes, end = [np.empty((0, 7))], min(end, self._count)
        for start in range(first, end, _BATCH):
            centres, reach = self._circles(np.arange(start, min(start + _BATCH, end)))
            runs = np.arange(0, len(reach), _RUN)
            low, high = np.fmin.reduceat(centres, runs), np.fmax.reduceat(centres, runs)
            boxes.append(
                np.column_stack([(high + low) / 2, (high - low) / 2, np.fmax.reduceat(reach, runs)])
            )
        return np.concatenate(boxes)

    def stencil(self, x: np.ndarray, y: np.ndarray) -> Stencil:
        column, weight = np.zeros((len(x), 4), np.int64), np.zeros((len(x), 4))
        order = tree.bisection_order(self._space.embed(x, y))
        for start in range(0, len(x), _BATCH):
            batch = order[start : start + _BATCH]
            column[batch], weight[batch] = self._search(x[batch], y[batch])
        for k in range(4):
            repeated = column[:, k] == column[:, k - 1]
            weight[repeated, k - 1] += weight[repeated, k]
            weight[repeated, k] = 0
        return Stencil.of(column, weight)

    def _circles(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's centre, and a radius that covers the cell; NaN if it has no size."""
        corners = self._corners(cells).T
        first, last = corners.min(), corners.max() + 1
        if last - first < corners.size:  # neighbours share their corners
            nodes = self._space.embed(self._x[first:last], self._y[first:last])
            nodes = nodes.take(corners - first, axis=0)
        else:
            nodes = np.array([self._space.embed(self._x[one], self._y[one]) for one in corners])
        centres = (nodes[0] + nodes[1] + nodes[2] + nodes[3]) / 4
        reach = 1.25 * _length(nodes - centres).max(axis=0)
        return centres, np.where((corners != corners[0]).any(axis=0) & (reach > 0), reach, np.nan)

    def _search(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        column, weight = np.zeros((len(x), 4), np.int64), np.zeros((len(x), 4))
        miss = np.full(len(x), _ON_EDGE)
        candidates = self._candidates(self._space.embed(x, y))
        for chart, suited in self._charts(y):
            points, cells = candidates[:, suited[candidates[0]] & (miss[candidates[0]] > _INSIDE)]
            while len(points):  # each point tries its next cell, until one holds it
                first = np.diff(points, prepend=-1) > 0
                these, corners = points[first], self._corners(cells[first])
                flat = chart(self._x[corners], self._y[corners], x[these, None], y[these, None])
                weights, misses = _bilinear(flat)
                better = misses < miss[these]
                won = these[better]
                column[won], weight[won] = corners[better], weights[better]
                miss[won] = misses[better]
                pending = ~first & (miss[points] > _INSIDE)
                points, cells = points[pending], cells[pending]
        return column, weight

    def _candidates(self, places: np.ndarray) -> np.ndarray:
        """(2, n): the points, each with the cells that cover it; the small and the near first.

        The order depends on the point alone, and not on which others are sought with it.
        """
        boxes, period = frozen(tree.build(places, np.zeros(len(places))), float), self._space.wrap()
        leaves = np.arange(len(boxes) // 2)

        def touching(others: np.ndarray) -> np.ndarray:
            return tree.ranks_within(boxes, others, period, leaves, leaves, leaves + 1).T

        runs = np.unique(touching(self.boxes)[0])
        near = (runs[:, None] * _RUN + np.arange(_RUN)).ravel()
        near, found = near[near < self._count], [np.empty((4, 0))]
        padded = np.concatenate([places, np.full((-len(places) % tree.LEAF, 3), np.nan)])
        for start in range(0, len(near), _BATCH):
            centres, reach = self._circles(cells := near[start : start + _BATCH])
            cell, leaf = touching(np.column_stack([centres, 0 * centres, reach]))
            apart = _length(padded.reshape(-1, tree.LEAF, 3)[leaf] - centres[cell, None])
            pair, lane = np.nonzero(apart <= reach[cell, None])
            size = np.floor(np.log2(reach[cell[pair]]) / 2)
            point = leaf[pair] * tree.LEAF + lane
            found.append(np.array([cells[cell[pair]], apart[pair, lane], size, point]))
        keys = np.concatenate(found, axis=1)
        return keys[[3, 0]][:, np.lexsort(keys[1:])].astype(np.int64)

    def _charts(self, y: np.ndarray) -> list[tuple[Chart, np.ndarray]]:
        """Cells are drawn in the grid's own coordinates, but for where those fail, at a pole."""
        if not self._space.spherical:
            return [(_plane, np.ones(len(y), bool))]
        return [(_cylinder, np.abs(y) < 85), (_polar, (np.abs(y) > 60) & (np.abs(y) <= 90))]


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(vectors[..., 0] ** 2 + vectors[..., 1] ** 2 + vectors[..., 2] ** 2)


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
