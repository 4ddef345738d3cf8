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
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.diagnostics.impact import Assimilated, Fields, impacts, read_inputs
from letkf_mpi.extensions.fields import means, moments
from letkf_mpi.extensions.settings import FilterSettings
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.stores.netcdf.members import NetcdfStore


@dataclass(frozen=True)
class ImpactCase:
    """One analysis, and the forecasts from it and from the one before, valid at one time."""

    cycle: int
    observations: Assimilated
    forecast: EnsembleStore
    earlier: Fields
    """The mean of the forecast that lacks these observations."""
    verifying: Fields

    def evaluate(
        self, comm: Communicator, norm: Norm, settings: FilterSettings
    ) -> tuple[np.ndarray, float]:
        """Collective: each observation's impact, and the actual change in the error."""
        layout, mean, gradient, actual = self.forecast.layout, {}, {}, 0.0
        for name in norm.names(layout):
            mean[name], spread = moments(comm, self.forecast, name)
            gradient[name] = spread  # which is empty, on a rank with no member
            if spread.size:
                e1, e0 = (x - self.verifying[name] for x in (mean[name], self.earlier[name]))
                gradient[name] = norm.of(layout, name, e1 + e0 + spread, spread) * (e1 + e0)
                actual += float(np.nansum(gradient[name] * (e1 - e0)))
        return impacts(comm, self.observations, self.forecast, mean, gradient, settings), actual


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
    given = read_inputs(comm, path, forecast, config)
    return ImpactCase(1, given, forecast, _mean(before), _mean(truth))


def _mean(files: NetcdfStore) -> Fields:
    """Each rank reads all of these few files for itself."""
    with files:
        return {
            name: sum(files.read(m, name).astype(float) for m in range(files.size)) / files.size  # type: ignore[misc]
            for name in files.layout.analysed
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

    ensemble = None
    for n in cycles:
        start = ensemble if ensemble and n - 1 in cycles else analysis(n - 1)
        earlier = means(comm, forecast(start, n + ahead))
        comm.on_root(lambda: shutil.rmtree(scratch / "work", ignore_errors=True))
        ensemble = forecast(analysis(n), n + ahead)
        if truth:
            runner = experiment.runners["truth"]
            files = runner.group(0, folder_of(experiment.folder, n + ahead) / "truth.nc")
            verifying = _mean(runner.template.with_files([files], time(n + ahead)))
        else:
            verifying = means(comm, analysis(n + ahead))
        path = folder_of(experiment.folder, n) / IMPACT_INPUTS
        given = read_inputs(comm, path, ensemble, experiment.config)
        yield ImpactCase(n, given, ensemble, earlier, verifying)
    comm.on_root(lambda: shutil.rmtree(scratch, ignore_errors=True))
