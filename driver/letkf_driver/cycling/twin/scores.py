"""An ensemble against the truth, over all points alike.

A field is cut into fixed blocks, which the ranks share out, so sums have one order on any number.
"""

from itertools import pairwise

import numpy as np

from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.kernels.compiler import kernel
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.transpose import Share, to_parts

BLOCK = 4096


class Blocks:
    """This rank's part of one field."""

    def __init__(self, comm: Communicator, like: EnsembleStore, name: str) -> None:
        self.comm, self.name, self.field = comm, name, like.layout.fields[name]
        size = self.field.levels * self.field.grid.x.size
        self._count = -(-size // BLOCK)
        firsts = [rank * self._count // comm.size for rank in range(comm.size + 1)]
        edges = [min(first * BLOCK, size) for first in firsts]
        self._mine = slice(firsts[comm.rank], firsts[comm.rank + 1])
        self.counts = np.array([end - start for start, end in pairwise(edges)])

    def members(self, ensemble: EnsembleStore) -> np.ndarray:
        """Collective: (member, point)."""
        comm = self.comm
        part = np.empty((ensemble.size, self.counts[comm.rank]), self.field.dtype)
        share = Share(ensemble.size, comm.size)
        return to_parts(
            comm, share, self.counts, lambda m: ensemble.read(m, self.name).ravel(), part
        )

    def single(self, run: EnsembleStore, held: bool) -> np.ndarray:
        """Collective: (1, point), of a state that one rank holds."""
        values = run.read(0, self.name).ravel() if held else np.empty(0, self.field.dtype)
        return self.comm.exchange(values, self.counts * held)[None]

    def score(self, members: np.ndarray, truth: np.ndarray) -> dict[str, float]:
        """Collective: the RMSE of the mean, the spread, and the CRPS."""
        sums = np.zeros((self._count, 4))
        for n, block in enumerate(sums[self._mine]):
            part = slice(n * BLOCK, (n + 1) * BLOCK)
            _add_up(np.subtract(members[:, part], truth[:, part], dtype=float), block)
        points, error, variance, crps = self.comm.allreduce(sums).sum(axis=0).tolist()
        points = points or np.nan
        return {
            "rmse": (error / points) ** 0.5,
            "spread": (variance / points) ** 0.5,
            "crps": crps / points,
        }


@kernel
def _add_up(errors: np.ndarray, sums: np.ndarray) -> None:
    """Over errors[member, point]: the wet points, squared error of the mean, variance, CRPS."""
    k, points = errors.shape
    for point in range(points):
        mean = variance = distance = between = 0.0
        for i in range(k):
            mean += errors[i, point] / k
        for i in range(k):
            variance += (errors[i, point] - mean) ** 2 / max(k - 1, 1)
            distance += abs(errors[i, point]) / k
            for j in range(i):
                between += abs(errors[i, point] - errors[j, point])
        if mean == mean:
            for n, term in enumerate((1.0, mean**2, variance, distance - between / k**2)):
                sums[n] += term
