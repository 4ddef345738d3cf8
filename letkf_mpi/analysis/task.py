"""What one analysis is given and what it gives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from letkf_mpi.analysis.observe import Observed, Observer
from letkf_mpi.analysis.settings import Core
from letkf_mpi.analysis.solvers.local import Progress, silent
from letkf_mpi.analysis.update import Product, Update
from letkf_mpi.analysis.window import Window
from letkf_mpi.ensemble import Sink, Source
from letkf_mpi.observations.table import Table
from letkf_mpi.parallel.team import Team

S = TypeVar("S", bound=Core, covariant=True)

Estimates = Mapping[str, np.ndarray]
"""What the filter has learnt, to be handed from one analysis to the next; alike on every rank."""


@dataclass(frozen=True)
class Task(Generic[S]):
    team: Team
    background: Source
    table: Table
    analysis: Sink
    settings: S
    window: Window = field(default_factory=Window)
    products: Mapping[str, Product] = field(default_factory=dict)
    cycle: int = 0
    progress: Progress = silent
    estimates: Estimates = field(default_factory=dict)
    amendments: tuple[Callable[[Update, Observer, Observed], Update], ...] = ()
    """Changes to the update, made once the background has been observed."""


@dataclass(frozen=True)
class Result:
    """Ranks that hold members, the first among them, have the whole table; others have no rows."""

    analysis: Source
    table: Table
    prior: Observed
    posterior: Observed
    clipped: dict[str, int]
    """By variable, how many values were brought within its bounds."""
    update: Update
    """It applies the same weights to any other ensemble."""
    sites: np.ndarray
    """A SITE for each row of the table."""
    estimates: Estimates
    """For the next analysis."""
    extra: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The extensions' columns for the table."""
    background: Source | None = None
    """As it was analysed: with any correction and additive inflation."""

    def columns(self) -> dict[str, np.ndarray]:
        return {
            "background_mean": self.prior.mean,
            "background_spread": self.prior.spread,
            "analysis_mean": self.posterior.mean,
            "analysis_spread": self.posterior.spread,
            **self.extra,
        }
