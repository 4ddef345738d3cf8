"""The analysis step, with the extensions that the settings ask for standing round it."""

from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from pathlib import Path

from letkf_mpi.analysis import features, step, task
from letkf_mpi.analysis.checks.consistency import check_settings
from letkf_mpi.analysis.precompile import compile_once
from letkf_mpi.analysis.task import DeterministicRun, Estimates, Result
from letkf_mpi.analysis.update import Progress, silent
from letkf_mpi.analysis.window import Window
from letkf_mpi.ensemble.distributed import Product
from letkf_mpi.ensemble.store import EnsembleStore, EnsembleWriter
from letkf_mpi.extensions.settings import FilterSettings
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel.communicator import Communicator

Task = task.Task[FilterSettings]
Analyze = Callable[[Task], Result]


def analyze(
    comm: Communicator,
    background: EnsembleStore,
    table: ObservationTable,
    analysis: EnsembleWriter,
    settings: FilterSettings,
    *,
    window: Window = Window(),  # noqa: B008
    products: Mapping[str, Product] = {},
    cycle: int = 0,
    progress: Progress = silent,
    estimates: Estimates = {},  # noqa: B006
    scratch: Path | None = None,
    deterministic: Mapping[str, DeterministicRun] = {},
) -> Result:
    """Collective. The arguments are those of a `Task`."""
    check_settings(settings, background.layout, background.size)
    if table.has_hx.any() and (table.has_hx & window.screen(table).in_use).any():
        settings.check_options(features.SUPPLIED_H)
    with comm.timer("compile"):
        compile_once(comm, step.analyze, settings)
    given = task.Task(
        comm,
        background,
        table,
        analysis,
        settings,
        window,
        products,
        cycle,
        progress,
        estimates,
        scratch,
        deterministic,
    )
    return _extended(settings)(given)


def _extended(settings: FilterSettings) -> Analyze:
    """Each extension is a module with `around(analyze, task)`. The first is the innermost."""
    chosen = {
        "control": settings.control,
        "model_error.hybrid": settings.hybrid
        and (settings.hybrid.share or settings.hybrid.offsets),
        "diagnostics.sensitivity": settings.diagnostics.sensitivity,
        "adaptive.inflation": settings.inflation.adaptive in ("omb2", "amb-omb"),
        "adaptive.inflation_field": settings.inflation.adaptive == "local",
        "model_error.additive": settings.model_error.additive,
        "model_error.near_observations": settings.model_error.noise,
        "model_error.correction": settings.model_error.correction,
        "adaptive.forecast_bias": settings.adaptive.correction,
        "adaptive.observation_error": settings.adaptive.errors or settings.estimated_sets(),
        "adaptive.observation_bias": settings.adaptive.bias,
        "adaptive.estimates": settings.adaptive.resume,
    }
    analyze: Analyze = step.analyze
    for name in filter(chosen.get, chosen):
        analyze = partial(import_module(f"letkf_mpi.extensions.{name}").around, analyze)
    return analyze
