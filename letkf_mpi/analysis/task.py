"""What one analysis is given and what it gives, and the extensions that stand round it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module

import numpy as np

from letkf_mpi.analysis.local import Progress
from letkf_mpi.analysis.observe import Observed, Observer
from letkf_mpi.analysis.settings import Filter
from letkf_mpi.analysis.update import Product, Update
from letkf_mpi.analysis.window import Window
from letkf_mpi.ensemble import Sink, Source
from letkf_mpi.observations.table import Table
from letkf_mpi.parallel.team import Team

Estimates = Mapping[str, np.ndarray]
"""What the filter has learnt, to be handed from one analysis to the next; alike on every rank."""


@dataclass(frozen=True)
class Task:
    team: Team
    background: Source
    table: Table
    analysis: Sink
    settings: Filter
    window: Window
    products: Mapping[str, Product]
    cycle: int
    progress: Progress
    estimates: Estimates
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


Analyze = Callable[[Task], Result]


def extended(analyze: Analyze, settings: Filter) -> Analyze:
    """Each extension is a module with `around(analyze, task)`. The first is the innermost."""
    chosen = {
        "hybrid": settings.hybrid and settings.hybrid.weight,
        "sensitivity": settings.diagnostics.sensitivity,
        "inflation": settings.inflation.adaptive in ("omb2", "amb-omb"),
        "inflation_field": settings.inflation.adaptive == "local",
        "additive": settings.model_error.additive,
        "correction": settings.model_error.correction,
        "errors": settings.adaptive.errors or settings.estimated_sets(),
        "bias": settings.adaptive.bias,
        "estimates": settings.adaptive.resume,
    }
    for name in filter(chosen.get, chosen):
        analyze = partial(import_module(f"letkf_mpi.analysis.extensions.{name}").around, analyze)
    return analyze
