"""The GETKF's expanded ensemble, Z = [f_l o x_j], as the observations see it.

Z itself is never held: H takes its members one by one, and the kernel forms it row by row.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Self

import numpy as np

from letkf_mpi.analysis.observation_transform import ObservationTransform
from letkf_mpi.analysis.observe import Observed, Observer
from letkf_mpi.analysis.settings import CoreSettings, Rules
from letkf_mpi.analysis.sites import Innovations
from letkf_mpi.analysis.solvers.modes import Modes
from letkf_mpi.analysis.state.transforms import Transform, fitted
from letkf_mpi.ensemble.distributed import DistributedEnsemble, Member
from letkf_mpi.errors import InputError
from letkf_mpi.kernels.gram import padded


@dataclass(frozen=True)
class Expansion:
    modes: Modes
    y: np.ndarray
    """H Z, as (mode * k + member, row of this rank's slice)."""
    rows: np.ndarray
    """The number of each of those rows in the whole table."""

    @classmethod
    def of(
        cls,
        state: DistributedEnsemble,
        observer: Observer,
        sites: np.ndarray,
        prior: Observed,
        transform: ObservationTransform,
        settings: CoreSettings,
    ) -> Self:
        """Collective. `prior` is H of the members, as the solve sees it."""
        modes = state.comm.on_root(lambda: Modes.of(state.source, settings))
        x = prior.members - prior.mean
        if modes.count == 1:  # which is 1 on every level
            return cls(modes, x, sites["row"])
        if (observer.table.has_hx & observer.table.in_use).any():
            raise InputError(
                'analysis.method = "getkf" does not apply beside observations that bring their own '
                "`hx`: H must be applied to the expanded members. Set `precomputed = false` for "
                'them, or use "letkf"'
            )
        y = transform.forward(observer.at_own_times(partial(_members, modes, settings)))
        for of_mode, f in zip(np.split(y, modes.count), modes.at(sites["z"])):
            of_mode -= Observed.of(of_mode).mean
            # Levels that move may leave an observation outside an expanded member.
            lost = np.isnan(of_mode[0])
            of_mode[:, lost] = f[lost] * x[:, lost]
        return cls(modes, y, sites["row"])

    @property
    def members(self) -> int:
        return len(self.y) // self.modes.count

    def variance(self) -> np.ndarray:
        """The diagonal of H (L o P) H'."""
        return sum(one * one for one in self.y) / (self.members - 1)  # type: ignore[return-value]

    def at(self, sites: np.ndarray) -> np.ndarray:
        """(site, expanded member), for any sites of this rank's slice."""
        return self.y[:, self.rows.searchsorted(sites["row"])].T

    def widen(self, given: Innovations) -> Innovations:
        """With rows of [H X, H Z, d]."""
        width = given.values.shape[1] - 1
        values = np.zeros((len(given.sites), width + padded(len(self.y)) + 1))
        values[:, :width], values[:, -1] = given.values[:, :-1], given.values[:, -1]
        values[:, width : width + len(self.y)] = self.at(given.sites)
        return replace(given, values=values)


def _members(modes: Modes, settings: CoreSettings, state: DistributedEnsemble) -> Iterator[Member]:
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

    return (partial(expanded, mode, j) for mode in range(modes.count) for j in range(k))
