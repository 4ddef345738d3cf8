"""An ensemble against the truth, over all points alike.

A field is cut into fixed blocks, which the ranks share out, so sums have one order on any number.
"""

import numpy as np

from letkf_mpi.ensemble import Source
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
        self._mine = range(firsts[team.rank], firsts[team.rank + 1])
        self.counts = np.diff(edges)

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
        for n, block in enumerate(self._mine):
            part = slice(n * BLOCK, (n + 1) * BLOCK)
            sums[block] = _sums(np.subtract(members[:, part], truth[:, part], dtype=float))
        points, error, variance, crps = self.team.total(sums).sum(axis=0).tolist()
        points = points or np.nan
        return {
            "rmse": (error / points) ** 0.5,
            "spread": (variance / points) ** 0.5,
            "crps": crps / points,
        }


def _sums(errors: np.ndarray) -> tuple[float, float, float, float]:
    k, total = len(errors), errors.sum(axis=0)
    if (dry := np.isnan(total)).any():
        errors, total = errors[:, ~dry], total[~dry]
    errors.sort(axis=0)
    mean = total / k
    # In order, the k^2 distances between members add up to 2 sum((2i - k - 1) x_i) (Hersbach 2000).
    between = (np.arange(1.0 - k, k, 2)[:, None] * errors).sum() / k**2
    variance = np.square(errors - mean).sum() / max(k - 1, 1)
    return len(mean), np.square(mean).sum(), variance, np.abs(errors).sum() / k - between
