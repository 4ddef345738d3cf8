"""Weights from every n-th column, interpolated (Yang, Kalnay, Hunt and Bowler 2009).

Each rank solves for itself at the nodes that its columns need, so no weights travel.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from letkf_mpi.analysis.solvers.local import Progress, Solver
from letkf_mpi.errors import InputError
from letkf_mpi.grid.base import Grid
from letkf_mpi.kernels import tree, weights
from letkf_mpi.kernels.batch import Rows, Spread
from letkf_mpi.kernels.localize import Points
from letkf_mpi.kernels.solve import workspace
from letkf_mpi.kernels.vector import allocate

WEIGHTS_BYTES = 64e6
"""Roughly the most weights held at a time."""


@dataclass(frozen=True)
class Coarse:
    """Bilinear interpolation, in the grid's indices, from nodes to columns."""

    nodes: np.ndarray
    """Columns of the grid."""
    corners: np.ndarray
    """(column, 4): indices of `nodes`."""
    shares: np.ndarray

    @classmethod
    def of(cls, grid: Grid, columns: np.ndarray, stride: int) -> Self:
        if np.isnan(grid.x).any() or (len(grid.shape) == 1 and grid.y.any()):
            raise InputError(
                "analysis.weight_stride needs a grid of rows and columns with a position for "
                f"each, and this is {grid}"
            )
        ny, nx = (1, *grid.shape)[-2:]
        (j, wj), (i, wi) = _between(columns // nx, ny, stride), _between(columns % nx, nx, stride)
        nodes, corners = np.unique(j[:, :, None] * nx + i[:, None, :], return_inverse=True)
        shares = wj[:, :, None] * wi[:, None, :]
        return cls(nodes, corners.reshape(-1, 4), shares.reshape(-1, 4))

    def margin(self, grid: Grid, columns: np.ndarray) -> float:
        """A bound on the distance from a column to its nodes."""
        here, there = (grid.space.embed(grid.x[c], grid.y[c]) for c in (columns, self.nodes))
        return float(np.linalg.norm(there[self.corners] - here[:, None], axis=2).max(initial=0))

    def update(
        self,
        solver: Solver,
        state: np.ndarray,
        rows: Rows,
        nodes: Points,
        spread: Spread,
        progress: Progress,
    ) -> None:
        k, columns, _ = state.shape
        needed = 8 * k * k * len(nodes.z) * len(self.nodes)
        run = 2 ** max(5, int(np.log2(1 + columns * WEIGHTS_BYTES / max(needed, 1))))  # whole tiles
        memory = workspace(k), allocate(k * k)
        for start in range(0, columns, run):
            some, corners = np.unique(self.corners[start : start + run], return_inverse=True)
            order = tree.bisection_order(nodes.position[some])
            there = spread._replace(rho=_at(spread.rho, some[order]))
            solved = solver.weights(k, _take(nodes, some[order]), there)
            corners, shares = (
                np.argsort(order)[corners].reshape(-1, 4),
                self.shares[start : start + run],
            )
            weights.apply(state, rows, solved, corners, shares, spread, start, *memory)
            progress(min(1, (start + run) / columns))


def _between(index: np.ndarray, size: int, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes before and after each index, and their shares. Both ends of an axis are nodes."""
    before = index // stride * stride
    after = np.where(index == before, before, np.minimum(before + stride, size - 1))
    fraction = (index - before) / np.maximum(after - before, 1)
    return np.column_stack([before, after]), np.column_stack([1 - fraction, fraction])


def _at(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Some columns of (level, column), or of (level, 1) where all are alike."""
    return values if values.shape[1] == 1 else np.ascontiguousarray(values[:, columns])


def _take(points: Points, columns: np.ndarray) -> Points:
    position = points.position[columns]
    z = _at(points.z, columns)
    return Points(position, tree.build(position, np.zeros(len(columns))), z, points.coupling)
