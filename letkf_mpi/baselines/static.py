"""Covariances that do not follow the flow: the model's climate, and B."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from letkf_mpi.baselines.problem import Problem, check_size, split
from letkf_mpi.baselines.settings import Baseline

NMC_LEAD = 86400.0
"""Seconds. The NMC method compares this forecast with the one that is a cycle older."""


@dataclass
class Static:
    """Each matrix is made when a method first asks for it."""

    settings: Baseline
    size: int
    climate: Callable[[], np.ndarray]
    """States of free runs, as columns."""
    localization: Callable[[], np.ndarray]
    memory: dict[str, np.ndarray]

    @cached_property
    def modes(self) -> np.ndarray:
        _, X = split(self.climate())
        X /= (X.shape[1] - 1) ** 0.5
        return principal(X, np.linalg.norm(X, axis=1))

    @cached_property
    def taper(self) -> np.ndarray:
        check_size(self.size, self.size)
        return self.localization()

    @property
    def B(self) -> np.ndarray:
        return self._nmc if 0 < self.settings.nmc_cycles == self._learnt else self._climatological

    def learn(self, problem: Problem, analysis: np.ndarray) -> None:
        """Gather the difference of two forecasts for the same time (Parrish and Derber 1992)."""
        if self._learnt < self.settings.nmc_cycles:
            old, new = (
                problem.model.step(x.mean(axis=1), problem.time, problem.time + NMC_LEAD)
                for x in (problem.background, analysis)
            )
            so_far = self.memory.get("differences", np.empty((0, self.size)))
            self.memory["differences"] = np.vstack([so_far, old - new])

    @property
    def _learnt(self) -> int:
        return len(self.memory.get("differences", ()))

    @cached_property
    def _climatological(self) -> np.ndarray:
        return self.settings.scale * self.taper * (self.modes @ self.modes.T)

    @cached_property
    def _nmc(self) -> np.ndarray:
        """Each difference counts alike, or the large ones of the spin-up would be all of B."""
        D = self.memory["differences"]
        D = D[D.any(axis=1)]
        if not len(D):
            return self._climatological
        D = D / np.linalg.norm(D, axis=1, keepdims=True)
        return np.trace(self._climatological) * self.taper * (D.T @ D) / len(D)


def principal(S: np.ndarray, units: np.ndarray) -> np.ndarray:
    """A root of S S' whose columns are orthogonal and falling in size, measured in `units`."""
    units = np.where(units, units, 1)[:, None]
    U, sizes, _ = np.linalg.svd(S / units, full_matrices=False)
    return units * U * sizes
