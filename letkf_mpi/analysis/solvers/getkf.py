"""Running the GETKF's column solves on one rank."""

from dataclasses import dataclass, replace
from typing import Any, Self

import msgspec
import numpy as np

from letkf_mpi.analysis.solvers.letkf import Solver
from letkf_mpi.errors import InputError
from letkf_mpi.kernels import getkf
from letkf_mpi.kernels.batch import LevelRows
from letkf_mpi.kernels.gram import padded
from letkf_mpi.kernels.localize import LocalObservations, Points, scratch
from letkf_mpi.kernels.simd import DEEPEST


@dataclass(frozen=True, kw_only=True)
class GainSolver(Solver):
    hx: np.ndarray
    """(source, padded member): H of the members' own perturbations."""
    modes: np.ndarray
    """(mode, row of the state)"""
    z: np.ndarray
    """(column, expanded member), for a state of observations. Otherwise it has no columns."""

    @classmethod
    def of(cls, plain: Solver, k: int, modes: np.ndarray) -> Self:
        """From a solver whose sources have rows of [H X, H Z, d], for k members."""
        sources, settings = plain.sources, plain.settings
        hx, rest = (part.copy() for part in np.hsplit(sources.values, [padded(k)]))
        double = msgspec.structs.replace(settings.analysis, precision="double")
        exact = msgspec.structs.replace(settings.localization, vertical_weights="exact")
        settings = msgspec.structs.replace(settings, analysis=double, localization=exact)
        return cls(sources._replace(values=rest), settings, hx=hx, modes=modes, z=np.empty((0, 0)))

    def at_observations(self, z: np.ndarray) -> Self:
        """For a state of one row, whose expanded perturbations are z[column]."""
        return replace(self, z=np.ascontiguousarray(z))

    def _attempt(
        self,
        rungs: np.ndarray | None,
        state: np.ndarray,
        rows: LevelRows,
        points: Points,
        sources: LocalObservations,
        *rest: Any,
    ) -> None:
        (spread, start, stop, _), k = rest, len(state)
        modes = np.zeros((len(self.modes), len(rows.rows) + DEEPEST))
        modes[:, : len(rows.rows)] = self.modes[:, rows.rows]
        idle = self._idle.setdefault((k,), [])
        try:
            memory = idle.pop()
        except IndexError:
            memory = getkf.memory(k, len(modes) * k, sources, scratch(sources))
        expansion = getkf.Modulation(self.hx, modes, self.z)
        column, level = getkf.update(
            state, rows, points, sources, expansion, spread, start, stop, memory
        )
        if column >= 0:
            raise InputError(self._blame(points, column, level, k))
        idle.append(memory)
