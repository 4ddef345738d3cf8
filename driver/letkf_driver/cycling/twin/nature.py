"""The runs beside the ensemble in a twin experiment: the truth, and perhaps a free run."""

from collections.abc import Sequence
from dataclasses import dataclass

from letkf_driver.cycling.forecasts.runner import Runner
from letkf_driver.cycling.history import By, Record
from letkf_driver.cycling.twin.network import Stations
from letkf_driver.cycling.twin.scores import Blocks
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.observations.table import ObservationTable, concatenate
from letkf_mpi.parallel.communicator import Communicator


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
            blocks = Blocks(self.comm, runs["truth"], name)
            single = {r: blocks.single(run, bool(self.runners[r].mine)) for r, run in runs.items()}
            for kind, ensemble in ensembles.items():
                for score, value in blocks.score(blocks.members(ensemble), single["truth"]).items():
                    found.setdefault(f"{kind}_{score}", {})[name] = value
            for role in (role for role in single if role != "truth"):
                error = blocks.score(single[role], single["truth"])["rmse"]
                found.setdefault(f"{role}_rmse", {})[name] = error
        return {key: By("variable", values) for key, values in found.items()}
