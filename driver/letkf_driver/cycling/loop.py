"""Forecast, observe, analyse, record."""

import tempfile
from pathlib import Path

from letkf_driver.cycling.departures import departure_record
from letkf_driver.cycling.experiment import Experiment, Stage, experiment_of
from letkf_driver.cycling.history import History, Record
from letkf_driver.cycling.output import CycleFolder
from letkf_driver.cycling.settings import CycleConfig
from letkf_mpi.parallel.team import Team


def one_cycle(
    experiment: Experiment, before: Stage, folder: CycleFolder | None = None
) -> tuple[Stage, Record]:
    """Collective. `before` stays as it is; the record is complete on the first rank."""
    cycle, carried = before.cycle + 1, dict(before.carried)
    table = experiment.read_observations(cycle)
    forecast = experiment.forecast(before.members, cycle)
    beside = {role: experiment.forecast(run, cycle, role) for role, run in before.runs.items()}
    table = experiment.observe(table, beside.get("truth"))
    result = experiment.analyze(forecast, table, carried, folder.products if folder else {})

    runs = {role: run.background for role, run in beside.items()}
    record: Record = {
        "time": experiment.schedule.time(cycle),
        "inflation": experiment.config.inflation.multiplicative,
        **departure_record(result),
    }
    if experiment.nature:
        record |= experiment.nature.score(
            runs, background=forecast.background, analysis=result.analysis
        )
    if folder:
        folder.write(forecast.background, result, runs)
    return Stage(cycle, result.analysis, runs, carried), record


def history_of(config: CycleConfig) -> History:
    """A whole run in this process alone, which leaves nothing on disk."""
    with tempfile.TemporaryDirectory(prefix="letkf-") as scratch:
        experiment = experiment_of(Team(), config, Path(scratch))
        stage = experiment.first_stage()
        history = History(stage.members.layout.calendar)
        while stage.cycle < config.cycle.count:
            stage, record = one_cycle(experiment, stage)
            history.append(record)
            experiment.runner.tidy(stage.members.time)
    return history
