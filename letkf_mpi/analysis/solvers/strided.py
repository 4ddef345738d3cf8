"""Weights from every n-th column, interpolated (Yang, Kalnay, Hunt and Bowler 2009).

Each rank solves for itself at the nodes that its columns need, so no weights travel.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from letkf_mpi.analysis.solvers.interface import LocalSolver
from letkf_mpi.errors import InputError
from letkf_mpi.grid.base import Grid
from letkf_mpi.kernels import apply_weights, tree
from letkf_mpi.kernels.batch import InflationParameters, LevelRows
from letkf_mpi.kernels.localize import Points
from letkf_mpi.kernels.pointers import allocate
from letkf_mpi.kernels.scratch import workspace

WEIGHTS_BYTES = 64e6
"""Roughly the most weights held at a time."""
SLOPE = 0.25
"""In vertical radii: how far a level may rise or fall from a column to the nodes that it uses."""


@dataclass(frozen=True)
class Coarse:
    """Bilinear interpolation, in the grid's indices, from nodes to columns."""

    nodes: np.ndarray
    """Columns of the grid: the corners, and the columns themselves."""
    corners: np.ndarray
    """(column, 4): indices of `nodes`."""
    shares: np.ndarray
    own: np.ndarray
    """Each column's own index in `nodes`."""

    @classmethod
    def of(cls, grid: Grid, columns: np.ndarray, stride: int) -> Self:
        if np.isnan(grid.x).any() or (len(grid.shape) == 1 and grid.y.any()):
            raise InputError(
                "analysis.weight_stride needs a grid of rows and columns with a position for "
                f"each, and this is {grid}"
            )
        if grid.originals is not None:
            columns = grid.originals[columns]  # a ghost cell keeps its original's bits
        ny, nx = (1, *grid.shape)[-2:]
        (j, wj), (i, wi) = _between(columns // nx, ny, stride), _between(columns % nx, nx, stride)
        corners = (j[:, :, None] * nx + i[:, None, :]).reshape(-1, 4)
        nodes, index = np.unique(np.column_stack([corners, columns]), return_inverse=True)
        index, shares = index.reshape(-1, 5), wj[:, :, None] * wi[:, None, :]
        return cls(nodes, index[:, :4], shares.reshape(-1, 4), index[:, 4])

    def margin(self, grid: Grid, columns: np.ndarray) -> float:
        """A bound on the distance from a column to its nodes."""
        here, there = (grid.space.embed(grid.x[c], grid.y[c]) for c in (columns, self.nodes))
        return float(np.linalg.norm(there[self.corners] - here[:, None], axis=2).max(initial=0))

    def update(
        self,
        solver: LocalSolver,
        state: np.ndarray,
        rows: LevelRows,
        nodes: Points,
        inflation: InflationParameters,
    ) -> None:
        k, columns, _ = state.shape
        needed = 8 * k * k * len(nodes.z) * len(np.unique(self.corners))
        run = 2 ** max(5, int(np.log2(1 + columns * WEIGHTS_BYTES / max(needed, 1))))  # whole tiles
        memory = workspace(k), allocate(k * k)
        for start in range(0, columns, run):
            these = slice(start, start + run)
            some, corners = np.unique(self.corners[these], return_inverse=True)
            order = tree.bisection_order(nodes.position[some])
            solved = _weights(solver, k, *_take(nodes, inflation, some[order]))
            corners = np.argsort(order)[corners].reshape(-1, 4)
            coast, exact = self._stranded(solver, state, rows, nodes, inflation, these)
            apply_weights.apply(
                state, rows, solved, corners, self.shares[these], inflation, start, *memory
            )
            state[:, coast] = np.where(np.isnan(exact), state[:, coast], exact)

    def _stranded(
        self,
        solver: LocalSolver,
        state: np.ndarray,
        rows: LevelRows,
        nodes: Points,
        inflation: InflationParameters,
        these: slice,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Some columns, and their own analysis at the levels that a corner cannot serve; else NaN.

        A corner with no depth is on land or under the sea floor, and its weights know no vertical
        distance. Over a steep slope its level lies at another depth, and has other observations.
        """
        if nodes.z.shape[1] == 1:
            return np.empty(0, int), state[:, :0]
        local = solver.settings.localization
        radius = min(reach.vertical or np.inf for reach in (local, *local.types.values()))
        own, corners = (nodes.z[:, at[these]] for at in (self.own, self.corners))
        level = np.abs(corners - own[..., None]) <= SLOPE * radius
        stranded = ~np.isnan(own) & ~level.all(axis=2)
        some = np.flatnonzero(stranded.any(axis=0))
        wanted = np.zeros((len(some), state.shape[2]), bool)
        index = rows.rows[rows.start[0] : rows.start[-1]]
        wanted[:, index] = np.repeat(stranded[:, some].T, np.diff(rows.start), axis=1)
        coast = these.start + some
        exact = np.ascontiguousarray(np.where(wanted, state[:, coast], np.nan), state.dtype)
        solver.update(exact, rows, *_take(nodes, inflation, self.own[coast]))
        return coast, exact


def _weights(
    solver: LocalSolver, k: int, points: Points, inflation: InflationParameters
) -> np.ndarray:
    """(m, column, level * k + j): how much of background member j is in analysis member m.

    They are the analysis of the identity. Relaxation is left out: it differs by variable.
    """
    levels = len(points.z)
    weights = np.tile(np.eye(k)[:, None], (1, len(points.position), levels))
    rows = LevelRows(np.arange(levels + 1) * k, np.arange(levels * k))
    solver.update(weights, rows, points, inflation._replace(rtpp=0.0, rtps=0.0, posterior=1.0))
    return weights


def _between(index: np.ndarray, size: int, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes before and after each index, and their shares. Both ends of an axis are nodes."""
    before = index // stride * stride
    after = np.where(index == before, before, np.minimum(before + stride, size - 1))
    fraction = (index - before) / np.maximum(after - before, 1)
    return np.column_stack([before, after]), np.column_stack([1 - fraction, fraction])


def _at(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Some columns of (level, column), or of (level, 1) where all are alike."""
    return values if values.shape[1] == 1 else np.ascontiguousarray(values[:, columns])


def _take(
    points: Points, inflation: InflationParameters, columns: np.ndarray
) -> tuple[Points, InflationParameters]:
    position = points.position[columns]
    boxes = tree.build(position, np.zeros(len(columns)))
    there = points._replace(position=position, tree=boxes, z=_at(points.z, columns))
    return there, inflation._replace(rho=_at(inflation.rho, columns))
