"""The gain form of the ETKF (Bishop, Whitaker and Lei 2017), with a modulated ensemble.

The perturbations x are multiplied by the modes f of the vertical taper, to Z = [f_l o x_j]. Z is
never held: H takes its members a few at a time, and the kernel forms it row by row.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Self

import numpy as np

from letkf_mpi.analysis.features import Feature
from letkf_mpi.analysis.first_guess import FirstGuess
from letkf_mpi.analysis.observe import Observed
from letkf_mpi.analysis.settings import CoreSettings, Rules
from letkf_mpi.analysis.sites import Innovations
from letkf_mpi.analysis.solvers.letkf import Letkf
from letkf_mpi.analysis.solvers.modes import Modes
from letkf_mpi.analysis.state.transforms import Transform, fitted
from letkf_mpi.ensemble.distributed import DistributedEnsemble, Member
from letkf_mpi.kernels import getkf
from letkf_mpi.kernels.batch import InflationParameters, LevelRows
from letkf_mpi.kernels.gram import padded
from letkf_mpi.kernels.localize import LocalObservations, Points, scratch
from letkf_mpi.kernels.simd import DEEPEST


@dataclass(frozen=True)
class Getkf(Letkf):
    """One solve serves a whole column. It is always in double precision."""

    provides = frozenset({Feature.SELECTION})

    modulated: "ModulatedEnsemble" = None  # type: ignore[assignment]
    inputs: getkf.Modulation = None  # type: ignore[assignment]
    """For these observations, and with modes for each row of the state."""

    def prepare(self, given: Innovations, guess: FirstGuess) -> tuple[Self, Innovations]:
        """The observations' rows become [H X, H Z, d]."""
        with guess.state.comm.timer("observe"):
            modulated = ModulatedEnsemble.of(guess, self.settings)
        width, n = given.values.shape[1] - 1, len(modulated.y)
        values = np.zeros((len(given.sites), width + padded(n) + 1))
        values[:, :width], values[:, -1] = given.values[:, :-1], given.values[:, -1]
        values[:, width : width + n] = modulated.at(given.sites)
        return replace(self, modulated=modulated), replace(given, values=values)

    def for_fields(self, observations: LocalObservations, names: Sequence[str]) -> Self:
        modes = np.hstack([self.modulated.modes.of_field(name) for name in names])
        return self._with(observations, modes, np.empty((0, 0)))

    def carried(self, sites: np.ndarray) -> np.ndarray:
        return self.modulated.at(sites)

    def for_observations(self, observations: LocalObservations, carried: np.ndarray) -> Self:
        modes = np.zeros((self.modulated.modes.count, 1))
        return self._with(observations, modes, np.ascontiguousarray(carried))

    def background_variance(self) -> np.ndarray:
        """The diagonal of H (L o P) H'."""
        return np.asarray(sum(y * y for y in self.modulated.y)) / (self.modulated.members - 1)

    def _with(self, observations: LocalObservations, modes: np.ndarray, z: np.ndarray) -> Self:
        parts = np.hsplit(observations.values, [padded(self.modulated.members)])
        hx, rest = (part.copy() for part in parts)
        inputs = getkf.Modulation(hx, modes, z)
        return replace(self, observations=observations._replace(values=rest), inputs=inputs)

    def _columns_solver(
        self, state: np.ndarray, rows: LevelRows, points: Points, inflation: InflationParameters
    ) -> Callable[[int, int], tuple[int, int]]:
        k, observations = len(state), self.observations
        modes = np.zeros((len(self.inputs.modes), len(rows.rows) + DEEPEST))
        modes[:, : len(rows.rows)] = self.inputs.modes[:, rows.rows]
        given = state, rows, points, observations, self.inputs._replace(modes=modes), inflation

        def make() -> getkf.GetkfScratch:
            return getkf.memory(k, len(modes) * k, observations, scratch(observations))

        def solve(start: int, stop: int) -> tuple[int, int]:
            with self._borrowed((k,), make) as memory:
                return getkf.update(*given, start, stop, memory)

        return solve


@dataclass(frozen=True)
class ModulatedEnsemble:
    """Z, as the observations of this rank's slice see it."""

    modes: Modes
    y: np.ndarray
    """H Z, as (mode * k + member, row of the slice)."""
    rows: np.ndarray
    """The number of each of those rows in the whole table."""

    @classmethod
    def of(cls, guess: FirstGuess, settings: CoreSettings) -> Self:
        """Collective."""
        state, sites, prior = guess.state, guess.sites, guess.transform(guess.prior)
        modes = state.comm.on_root(lambda: Modes.of(state.source, settings))
        x = prior.members - prior.mean
        if modes.count == 1:  # which is 1 on every level
            return cls(modes, guess.whitening(x.T).T, sites["row"])
        y = guess.transform.forward(guess.observer.at_own_times(partial(_members, modes, settings)))
        for of_mode, f in zip(np.split(y, modes.count), modes.at(sites["z"])):
            of_mode -= Observed.of(of_mode).mean
            # Levels that move may leave an observation outside an modulated member.
            lost = np.isnan(of_mode[0])
            of_mode[:, lost] = f[lost] * x[:, lost]
        return cls(modes, guess.whitening(y.T).T, sites["row"])

    @property
    def members(self) -> int:
        return len(self.y) // self.modes.count

    def at(self, sites: np.ndarray) -> np.ndarray:
        """(site, modulated member), for any sites of this rank's slice."""
        return self.y[:, self.rows.searchsorted(sites["row"])].T


def _members(modes: Modes, settings: CoreSettings, state: DistributedEnsemble) -> list[Member]:
    """The mean plus each column of Z, in the space in which each field is analysed."""
    k, fields = state.source.size, state.source.layout.fields

    @cache
    def transform(name: str) -> Transform | None:
        rules = settings.variables.get(name, Rules()).within(fields[name].limits)
        if not rules.kind:
            return None
        return fitted(rules, np.array([state.member(j)(name) for j in range(k)], float))

    def analysed(j: int, name: str) -> np.ndarray:
        x = state.member(j)(name).astype(float)
        with np.errstate(divide="ignore", invalid="ignore"):  # the update names such a value
            return one.forward(x) if (one := transform(name)) else x

    @cache
    def mean(name: str) -> np.ndarray:
        return np.asarray(sum(analysed(j, name) for j in range(k))) / k

    def expanded(mode: int, j: int, name: str) -> np.ndarray:
        z = analysed(j, name)
        z -= mean(name)
        z *= modes.of_field(name)[mode]
        z += mean(name)
        return one.backward(z) if (one := transform(name)) else z

    return [partial(expanded, mode, j) for mode in range(modes.count) for j in range(k)]
