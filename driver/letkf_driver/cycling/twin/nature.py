"""The nature run of a twin experiment: observations of the truth, and scores against it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from letkf_driver.cycling.forecasts.runner import Runner
from letkf_driver.cycling.history import By, Record
from letkf_driver.cycling.twin.network import Stations
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.kernels.compiler import kernel
from letkf_mpi.observations.table import ObservationTable, concatenate
from letkf_mpi.parallel.communicator import Communicator

BLOCK = 4096
"""Points are summed in blocks of this many, which keeps the rounding error small."""
BATCH = 2**26
"""The bytes of members that a rank scores at a time, unless one variable takes more."""


@dataclass
class NatureRun:
    comm: Communicator
    runners: dict[str, Runner]
    """By role: "truth", and any "free" or "control" run. One rank holds each."""
    networks: list[Stations]

    def observe(self, truths: Sequence[EnsembleStore], now: EnsembleStore) -> ObservationTable:
        """On the last rank, which has the truth. `truths` are the slots in the window, and `now` is
        at the analysis time."""
        if not self.runners["truth"].mine:
            return ObservationTable.empty()
        return concatenate([t for one in self.networks for t in one.observe(truths, now)])

    def score(self, runs: dict[str, EnsembleStore], **ensembles: EnsembleStore) -> Record:
        """Collective. Each of `ensembles`, and each single run, against the truth; by variable."""
        found: dict[str, dict[str, float]] = {}
        members = max(one.size for one in ensembles.values())
        for names in _batches(runs["truth"].layout, members / self.comm.size):
            for n, (kind, ensemble) in enumerate(ensembles.items()):
                state = DistributedEnsemble.evenly(self.comm, ensemble, names)
                if not n:
                    single = {role: self._share(state, role, run) for role, run in runs.items()}
                    truth = single.pop("truth")
                for name in names:
                    scores = _scores(state, name, state.field(name) - truth[name])
                    for score, value in scores.items():
                        found.setdefault(f"{kind}_{score}", {})[name] = value
            for (role, run), name in product(single.items(), names):
                error = _scores(state, name, (run[name] - truth[name])[None])["rmse"]
                found.setdefault(f"{role}_rmse", {})[name] = error
        return {key: By("variable", values) for key, values in found.items()}

    def _share(
        self, state: DistributedEnsemble, role: str, run: EnsembleStore
    ) -> dict[str, np.ndarray]:
        """Collective: a single run's fields, at this rank's columns."""
        mine = self.runners[role].mine
        return {n: state.scatter(n, run.read(0, n) if mine else None) for n in state.names}


def _batches(layout: Layout, members: float) -> list[list[str]]:
    """The analysed variables, as many at a time as `BATCH` allows. A file is opened for each."""
    batches: list[list[str]] = []
    room = 0.0
    for field in map(layout.fields.__getitem__, layout.analysed):
        size = members * field.levels * field.grid.x.size * field.dtype.itemsize
        if size > room:
            batches.append([])
            room = BATCH
        batches[-1].append(field.name)
        room -= size
    return batches


def _scores(state: DistributedEnsemble, name: str, errors: np.ndarray) -> dict[str, float]:
    """Collective: the RMSE of the mean, the spread and the CRPS, over all wet points alike.

    `errors` are (member, column, level), at this rank's columns.
    """
    terms, means = np.empty((3, *errors.shape[1:])), []
    _terms(np.ascontiguousarray(errors).reshape(len(errors), -1), terms.reshape(3, -1))
    for term in terms:
        whole = state.gather(name, term).ravel()
        wet = np.flatnonzero(whole == whole)
        blocks = np.bincount(wet // BLOCK, whole[wet])
        means.append(float(blocks.cumsum()[-1]) / len(wet) if len(wet) else math.nan)
    error, variance, crps = state.comm.broadcast(means)
    return {"rmse": error**0.5, "spread": variance**0.5, "crps": crps}


@kernel
def _terms(errors: np.ndarray, terms: np.ndarray) -> None:
    """From errors[member, point], terms[:, point]: the mean's squared error, variance, CRPS."""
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
        terms[0, point], terms[1, point] = mean**2, variance
        terms[2, point] = distance - between / k**2
