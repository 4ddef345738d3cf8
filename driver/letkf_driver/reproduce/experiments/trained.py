"""For experiments that need files from `letkf train` or `letkf covariance`, made in memory."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from msgspec.structs import replace

from letkf_driver.cycling.experiment import Experiment
from letkf_driver.cycling.loop import one_cycle
from letkf_driver.cycling.settings import CycleConfig
from letkf_driver.learning.output import write_trained
from letkf_driver.learning.series import Snapshot, series
from letkf_driver.sweep import runs
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.extensions.model_error import training
from letkf_mpi.extensions.settings import ModelError
from letkf_mpi.parallel.communicator import Communicator

FORECASTS, DIFFERENCES, SPIN_UP = 200, 30, 30


def measure(config: CycleConfig) -> runs.Series:
    wanted, hybrid = config.model_error, config.hybrid
    if not (wanted.correction or wanted.additive or (hybrid and hybrid.covariance)):
        return runs.measure(config)
    with TemporaryDirectory(prefix="letkf-") as scratch:
        folder, another = Path(scratch), replace(config.cycle, seed=config.cycle.seed + 1000)
        plain = replace(config, model_error=ModelError(), hybrid=None, cycle=another)
        experiment = Experiment(Communicator(), plain, folder)
        if hybrid and hybrid.covariance:
            config = replace(config, hybrid=replace(hybrid, covariance=_nmc(experiment, folder)))
        if wanted.correction or wanted.additive:
            files = _model_errors(experiment, folder)
            named = {key: path for key, path in files.items() if getattr(wanted, key)}
            config = replace(config, model_error=replace(wanted, **named))
        return runs.measure(config)


def _forecast(experiment: Experiment, start: EnsembleStore, cycles: int) -> Snapshot:
    """Of the first member."""
    time = (start.time or 0) + cycles * experiment.config.cycle.interval.seconds
    return Snapshot(dataclasses.replace(experiment.runner, mine=[0]).forecast(start, [time])[-1])


def _model_errors(experiment: Experiment, folder: Path) -> dict[str, Path]:
    truths = [experiment.first_stage().runs["truth"]]
    for cycle in range(1, FORECASTS + 1):
        truths.append(experiment.forecast(truths[-1], cycle, "truth").background)
    forecasts = [_forecast(experiment, truth, 1) for truth in truths[:-1]]
    references, like = list(map(Snapshot, truths[1:])), experiment.runner.template
    times, errors = np.array([one.time for one in forecasts]), series(forecasts, references)
    trained = training.correction(series(forecasts), errors, like.layout.analysed, times)
    write_trained(folder / "correction.nc", "correction", like, trained)
    additive = _samples(experiment, folder / "errors.nc", forecasts, references)
    return {"correction": folder / "correction.nc", "additive": additive}


def _nmc(experiment: Experiment, folder: Path) -> Path:
    stage, analyses = experiment.first_stage(), list[EnsembleStore]()
    day = round(86400 / experiment.config.cycle.interval.seconds)
    while len(analyses) <= DIFFERENCES:
        stage = one_cycle(experiment, stage)[0]
        if stage.cycle > SPIN_UP and stage.cycle % day == 0:
            analyses.append(stage.members)
    long = [_forecast(experiment, start, 2 * day) for start in analyses[:-1]]
    short = [_forecast(experiment, start, day) for start in analyses[1:]]
    return _samples(experiment, folder / "nmc.nc", long, short)


def _samples(
    experiment: Experiment, path: Path, states: Sequence[Snapshot], minus: Sequence[Snapshot]
) -> Path:
    like = experiment.runner.template
    trained = training.samples(series(states, minus), like.layout.analysed)
    write_trained(path, "samples", like, trained)
    return path
