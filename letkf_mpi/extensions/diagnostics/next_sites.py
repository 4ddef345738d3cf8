"""Where to observe next: where the ensemble's spread is largest (Lorenz and Emanuel 1998)."""

import math

import numpy as np

from letkf_mpi.analysis.settings import Localization
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.grid.base import Grid
from letkf_mpi.kernels.arrays import taper_of
from letkf_mpi.kernels.taper import GASPARI_COHN
from letkf_mpi.parallel.communicator import Communicator


def best_columns(
    comm: Communicator,
    ensemble: EnsembleStore,
    name: str,
    count: int,
    local: Localization,
    allowed: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Collective: up to `count` of the allowed columns, best first, and their RMS spread."""
    state = DistributedEnsemble.evenly(comm, ensemble, [name])
    spread, radius = state.spread(name), local.horizontal_km or local.horizontal
    by_column = np.column_stack([np.nansum(spread**2, axis=1), np.isfinite(spread).sum(axis=1)])
    squares, levels = state.gather(name, by_column)

    def choose() -> tuple[np.ndarray, np.ndarray]:
        grid = ensemble.layout.fields[name].grid
        columns = np.arange(grid.x.size) if allowed is None else allowed
        columns = columns[(levels[columns] > 0) & np.isfinite(grid.x + grid.y)[columns]]
        variance = squares[columns] / levels[columns]
        best = _apart(grid, columns, variance, count, radius or math.inf)
        return columns[best], np.sqrt(variance[best])

    return comm.on_root(choose)


def _apart(
    grid: Grid, columns: np.ndarray, variance: np.ndarray, count: int, radius: float
) -> list[int]:
    """Each site takes variance away from its neighbours, so that all do not go to one storm."""
    position, length = grid.space.embed(grid.x[columns], grid.y[columns]), grid.space.wrap()[:3]
    left, best = variance.copy(), list[int]()
    for _ in range(min(count, len(columns))):
        best.append(int(left.argmax()))
        if radius < math.inf:
            apart = position - position[best[-1]]
            apart -= length * np.round(apart / np.where(length > 0, length, 1))
            left *= 1 - taper_of(GASPARI_COHN, np.linalg.norm(apart, axis=1) / radius)
        left[best] = -1
    return best
