"""The background of an analysis, once H has been applied to it."""

from dataclasses import dataclass, field, replace

import numpy as np

from letkf_mpi.analysis.observation_transform import ObservationTransform
from letkf_mpi.analysis.observe import Observed, Observer
from letkf_mpi.analysis.sites import Innovations, innovations, taken
from letkf_mpi.analysis.whitening import Whitening
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.observations.table import ObservationTable


@dataclass(frozen=True)
class FirstGuess:
    """The background at this rank's columns, and at the observations of its slice."""

    state: DistributedEnsemble
    observer: Observer
    table: ObservationTable
    """After all checks."""
    sites: np.ndarray
    """A SITE for each row of the table."""
    prior: Observed
    """H of the members."""
    transform: ObservationTransform = field(default_factory=ObservationTransform)
    whitening: Whitening = field(default_factory=Whitening)

    def innovations(self, members: np.ndarray, mean: np.ndarray, caps: np.ndarray) -> Innovations:
        """Collective: the rows [Y d] for the solve, from H of some members and their mean."""
        plain = innovations(self.table, self.sites, members, mean, caps)
        return replace(plain, values=self.whitening(plain.values, taken(self.table, self.sites)))
