"""An ensemble against the truth, over all points alike.

A field is cut into fixed blocks, which the ranks share out, so sums have one order on any number.
"""

from itertools import pairwise

import numpy as np

from letkf_mpi.ensemble import Source
from letkf_mpi.kernels.compiler import kernel
from letkf_mpi.parallel.team import Team
from letkf_mpi.parallel.transpose import Share, to_parts

BLOCK = 4096


class Blocks:
    """This rank's part of one field."""

    def __init__(self, team: Team, like: Source, name: str) -> None:
        self.team, self.name, self.field = team, name, like.layout.fields[name]
        size = self.field.levels * self.field.grid.x.size
        self._count = -(-size // BLOCK)
        firsts = [rank * self._count // team.size for rank in range(team.size + 1)]
        edges = [min(first * BLOCK, size) for first in firsts]
        self._mine = slice(firsts[team.rank], firsts[team.rank + 1])
        self.counts = np.array([end - start for start, end in pairwise(edges)])

    def members(self, ensemble: Source) -> np.ndarray:
        """Collective: (member, point)."""
        team = self.team
        part = np.empty((ensemble.size, self.counts[team.rank]), self.field.dtype)
        share = Share(ensemble.size, team.size)
        return to_parts(
            team, share, self.counts, lambda m: ensemble.read(m, self.name).ravel(), part
        )

    def single(self, run: Source, held: bool) -> np.ndarray:
        """Collective: (1, point), of a state that one rank holds."""
        values = run.read(0, self.name).ravel() if held else np.empty(0, self.field.dtype)
        return self.team.exchange(values, self.counts * held)[None]

    def score(self, members: np.ndarray, truth: np.ndarray) -> dict[str, float]:
        """Collective: the RMSE of the mean, the spread, and the CRPS."""
        sums = np.zeros((self._count, 4))
        for n, block in enumerate(sums[self._mine]):
            part = slice(n * BLOCK, (n + 1) * BLOCK)
            _add_up(np.subtract(members[:, part], truth[:, part], dtype=float), block)
        points, error, variance, crps = self.team.total(sums).sum(axis=0).tolist()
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
