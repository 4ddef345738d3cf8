"""The forecasts whose errors are compared: made from a cycled run, or given in files."""

import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from letkf_driver.config.analysis import Config
from letkf_driver.cycling.experiment import Experiment, Stage
from letkf_driver.cycling.forecasts.external import InFiles
from letkf_driver.cycling.long_forecast import advance, stored_stage
from letkf_driver.cycling.storage.cycles import folder_of
from letkf_driver.impact.norm import Norm
from letkf_driver.learning.series import open_like, require_same_grid
from letkf_driver.results.files import IMPACT_INPUTS
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.diagnostics.impact import (
    Assimilated,
    Fields,
    impacts,
    load_forecast,
    read_inputs,
)
from letkf_mpi.extensions.settings import FilterSettings
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.stores.files.members import FileStore


@dataclass(frozen=True)
class ImpactCase:
    """One analysis, and the forecasts from it and from the one before, valid at one time."""

    cycle: int
    observations: Assimilated
    forecast: DistributedEnsemble
    earlier: Fields
    """The mean of the forecast that lacks these observations."""
    verifying: Fields

    def evaluate(self, norm: Norm, settings: FilterSettings) -> tuple[np.ndarray, float]:
        """Collective: each observation's impact, and the actual change in the error."""
        forecast, mean, gradient, actual = self.forecast, {}, {}, 0.0
        for name in norm.names(forecast.layout):
            mean[name], spread = forecast.moments(name)
            e1, e0 = (x - self.verifying[name] for x in (mean[name], self.earlier[name]))
            gradient[name] = norm.of(forecast, name, e1 + e0 + spread, spread) * (e1 + e0)
            actual += forecast.total(name, gradient[name] * (e1 - e0))
        return impacts(self.observations, forecast, mean, gradient, settings), actual


def means(like: DistributedEnsemble, store: EnsembleStore) -> Fields:
    """Collective: the mean of each analysed field of `store`, at the columns of `like`."""
    return {name: like.beside(store, [name]).mean(name) for name in like.layout.analysed}


def from_files(
    comm: Communicator,
    config: Config,
    forecasts: Sequence[str],
    earlier: Sequence[str],
    verifying: str,
) -> ImpactCase:
    path = config.output.directory / IMPACT_INPUTS
    if not path.is_file():
        raise InputError(
            f"{path}: no such file. Run `letkf analyze` with diagnostics.impact = true"
        )
    truth = open_like(config.ensemble, [verifying], None)
    if len(truth.times) > 1:
        raise InputError(f"{verifying}: holds {len(truth.times)} times; --verifying takes one")
    forecast, before = (open_like(config.ensemble, one, truth.time) for one in (forecasts, earlier))
    for files in truth, before:
        require_same_grid(files, forecast.layout)
    state = load_forecast(comm, forecast, config)
    given = read_inputs(path, state, config)
    return ImpactCase(1, given, state, _file_means(state, before), _file_means(state, truth))


def _file_means(like: DistributedEnsemble, files: FileStore) -> Fields:
    """Collective: as `means`, for the files of a few states or of one."""
    with files:
        held = ((name, like.beside(files, [name]).field(name)) for name in like.layout.analysed)
        return {
            name: sum(members, np.zeros(members.shape[1:])) / len(members) for name, members in held
        }


def usable_cycles(directory: Path, ahead: int, span: Sequence[int] | None) -> list[int]:
    kept = {int(path.parent.name) for path in directory.glob(f"cycles/[0-9]*/{IMPACT_INPUTS}")}
    starts = {0} | {int(path.parent.name) for path in directory.glob("cycles/[0-9]*/members")}
    usable = [n for n in sorted(kept) if starts >= {n - 1, n, n + ahead}]
    if not usable:
        raise InputError(
            f"{directory}: no cycle has what `letkf impact` needs: its folder, the one before, and "
            f"the one {ahead} later. Run `letkf cycle` with diagnostics.impact = true and "
            "output.every = 1, or shorten --lead"
        )
    chosen = [n for n in usable if not span or span[0] <= n <= span[1]]
    if not chosen:
        raise InputError(f"--cycles: those that can be used are from {usable[0]} to {usable[-1]}")
    return chosen


def from_run(
    experiment: Experiment, cycles: Sequence[int], ahead: int, truth: bool, scratch: Path
) -> Iterator[ImpactCase]:
    """Collective. Each forecast, run one cycle further, is the next case's earlier one."""
    comm, time = experiment.comm, experiment.schedule.time
    if isinstance(experiment.runner, InFiles):  # apart from a run that may still be going
        experiment.runner.directory = scratch

    def analysis(cycle: int) -> EnsembleStore:
        runner = experiment.runner
        return stored_stage(experiment, cycle).members if cycle else runner.load(runner.template)

    def forecast(start: EnsembleStore, cycle: int) -> EnsembleStore:
        return advance(experiment, Stage(0, start), time(cycle)).members

    like, ensemble = load_forecast(comm, experiment.runner.template, experiment.config, ()), None
    for n in cycles:
        start = ensemble if ensemble and n - 1 in cycles else analysis(n - 1)
        earlier = means(like, forecast(start, n + ahead))
        comm.on_root(lambda: shutil.rmtree(scratch / "work", ignore_errors=True))
        ensemble = forecast(analysis(n), n + ahead)
        if truth:
            runner = experiment.runners["truth"]
            files = runner.group(0, folder_of(experiment.folder, n + ahead) / "truth.nc")
            verifying = _file_means(like, runner.template.with_files([files], time(n + ahead)))
        else:
            verifying = means(like, analysis(n + ahead))
        path = folder_of(experiment.folder, n) / IMPACT_INPUTS
        state = like.beside(ensemble)
        given = read_inputs(path, state, experiment.config)
        yield ImpactCase(n, given, state, earlier, verifying)
    comm.on_root(lambda: shutil.rmtree(scratch, ignore_errors=True))
