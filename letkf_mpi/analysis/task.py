"""The inputs of one analysis, and its result."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from letkf_mpi.analysis.first_guess import FirstGuess
from letkf_mpi.analysis.observation_transform import ObservationTransform
from letkf_mpi.analysis.observe import Observed
from letkf_mpi.analysis.parameters import Parameter
from letkf_mpi.analysis.settings import CoreSettings
from letkf_mpi.analysis.update import LocalInflation, Progress, Update, silent
from letkf_mpi.analysis.window import Window
from letkf_mpi.ensemble.distributed import DistributedEnsemble, Product
from letkf_mpi.ensemble.store import EnsembleStore, EnsembleWriter
from letkf_mpi.ensemble.subdomain import Subdomain
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel.communicator import Communicator

S = TypeVar("S", bound=CoreSettings, covariant=True)

Estimates = Mapping[str, np.ndarray]
"""What the filter has learnt, to be handed from one analysis to the next; alike on every rank."""


@dataclass(frozen=True)
class DeterministicRun:
    """A single run, analysed beside the ensemble. If it is in memory, the first rank has it."""

    background: EnsembleStore
    window: Window
    analysis: EnsembleWriter


@dataclass(frozen=True)
class Task(Generic[S]):
    comm: Communicator
    background: EnsembleStore
    table: ObservationTable
    """This rank's slice, with `hx` for all members if the files supply it."""
    analysis: EnsembleWriter
    settings: S
    window: Window = field(default_factory=Window)
    products: Mapping[str, Product] = field(default_factory=dict)
    """By their names in update.BY_PRODUCTS."""
    cycle: int = 0
    progress: Progress = silent
    estimates: Estimates = field(default_factory=dict)
    """Those of the last analysis's result."""
    scratch: Path | None = None
    """A folder for what does not fit in `analysis.memory_mb`."""
    deterministic: Mapping[str, DeterministicRun] = field(default_factory=dict)
    update_hooks: tuple[Callable[[Update, FirstGuess], Update], ...] = ()
    """Changes to the update, made once the background has been observed."""
    rho: LocalInflation | None = None
    """In place of `inflation.multiplicative`."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", self.settings.for_nests(self.background.layout))

    def inflation_at(self, table: ObservationTable, z: np.ndarray) -> np.ndarray | float:
        """Collective: the factor on the background covariance in the gain, at each row."""
        if self.rho:
            return self.rho.at_sites(self.comm, table, z)
        return self.settings.inflation.multiplicative


@dataclass(frozen=True, kw_only=True)
class Result:
    """All that has a row for each observation is for this rank's slice of the table."""

    comm: Communicator
    background: EnsembleStore
    window: Window = field(default_factory=Window)
    analysis: EnsembleStore
    table: ObservationTable
    sites: np.ndarray
    prior: Observed
    posterior: Observed
    update: Update
    """It applies the same weights to any other ensemble."""
    home: Subdomain
    """Which rank holds the columns about an observation."""
    clipped: dict[str, int] = field(default_factory=dict)
    """By variable, how many values were brought within its bounds."""
    estimates: Estimates = field(default_factory=dict)
    """For the next analysis."""
    extra: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The extensions' columns for the table."""
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    deterministic: Mapping[str, EnsembleStore] = field(default_factory=dict)
    """The analyses of the task's single runs."""

    def load_background(self, names: Collection[str] | None = None) -> DistributedEnsemble:
        """Collective: the background as it was analysed, with any model error added."""
        return self.window.with_model_error(self.update.load(self.background, names))

    def transformed(self) -> "Result":
        """As the solve saw the observations of transformed variables. Statistics hold for this."""
        seen, plain = self.update.transform, replace(self.update, transform=ObservationTransform())
        return replace(self, prior=seen(self.prior), posterior=seen(self.posterior), update=plain)

    def columns(self) -> dict[str, np.ndarray]:
        return {
            "background_mean": self.prior.mean,
            "background_spread": self.prior.spread,
            "analysis_mean": self.posterior.mean,
            "analysis_spread": self.posterior.spread,
            **self.extra,
        }
