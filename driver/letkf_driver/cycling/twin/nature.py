"""The nature run of a twin experiment: observations of the truth, and scores against it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from letkf_driver.cycling.forecasts.runner import Runner
from letkf_driver.cycling.history import By, Record
from letkf_driver.cycling.twin.network import Stations
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.kernels.compiler import kernel
from letkf_mpi.observations.table import ObservationTable, concatenate
from letkf_mpi.parallel.communicator import Communicator

BLOCK = 4096
"""Points are summed in blocks of this many, which keeps the rounding error small."""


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
        for name in runs["truth"].layout.analysed:
            for n, (kind, ensemble) in enumerate(ensembles.items()):
                state = DistributedEnsemble.evenly(self.comm, ensemble, [name])
                if not n:
                    single = {
                        role: state.scatter(
                            name, run.read(0, name) if self.runners[role].mine else None
                        )
                        for role, run in runs.items()
                    }
                    truth = single.pop("truth")
                for score, value in _scores(state, name, state.field(name) - truth).items():
                    found.setdefault(f"{kind}_{score}", {})[name] = value
            for role, run in single.items():
                error = _scores(state, name, (run - truth)[None])["rmse"]
                found.setdefault(f"{role}_rmse", {})[name] = error
        return {key: By("variable", values) for key, values in found.items()}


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
