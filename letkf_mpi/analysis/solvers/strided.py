"""`analysis.weight_stride`: weights from every n-th column of a grid (Yang et al. 2009)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from letkf_mpi.analysis.solvers.interpolated import SolvedWeights, on_own_levels
from letkf_mpi.analysis.state.solves import Solves
from letkf_mpi.errors import InputError
from letkf_mpi.grid.base import Grid
from letkf_mpi.kernels.batch import InflationParameters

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
        weights: SolvedWeights,
        solves: Solves,
        state: np.ndarray,
        inflation: InflationParameters,
    ) -> None:
        """Analyse the state's columns. The weights' nodes are indices of `solves.columns`."""
        nodes = solves.columns.searchsorted(self.nodes)
        coast, exact = self._stranded(weights, solves, nodes, state)
        weights.apply(
            state, on_own_levels(nodes[self.corners], self.shares, solves.of_rows), inflation
        )
        state[:, coast] = np.where(np.isnan(exact), state[:, coast], exact)

    def _stranded(
        self, weights: SolvedWeights, solves: Solves, nodes: np.ndarray, state: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Some columns, and their own analysis at the levels that a corner cannot serve; else NaN.

        A corner with no depth is on land or under the sea floor, and its weights know no vertical
        distance. Over a steep slope its level lies at another depth, and has other observations.
        """
        if solves.z.shape[1] == 1:
            return np.empty(0, int), state[:, :0]
        radius = min(r.vertical or np.inf for r in weights.solver.settings.localization.reaches)
        own, corners = (solves.z[:, nodes[at]] for at in (self.own, self.corners))
        level = np.abs(corners - own[..., None]) <= SLOPE * radius
        stranded = ~np.isnan(own) & ~level.all(axis=2)
        coast = np.flatnonzero(stranded.any(axis=0))
        wanted = stranded[:, coast].T[:, solves.of_rows]
        exact = np.ascontiguousarray(np.where(wanted, state[:, coast], np.nan), state.dtype)
        weights.solver.update(exact, solves.rows, *weights.solves_at(nodes[self.own[coast]]))
        return coast, exact


def _between(index: np.ndarray, size: int, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes before and after each index, and their shares. Both ends of an axis are nodes."""
    before = index // stride * stride
    after = np.where(index == before, before, np.minimum(before + stride, size - 1))
    fraction = (index - before) / np.maximum(after - before, 1)
    return np.column_stack([before, after]), np.column_stack([1 - fraction, fraction])
