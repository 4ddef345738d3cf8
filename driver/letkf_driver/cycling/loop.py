"""One assimilation cycle: forecast, observe, analyse, and record the scores."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from letkf_driver.cycling.departures import departure_record
from letkf_driver.cycling.experiment import Experiment, Forecast, Stage
from letkf_driver.cycling.history import History, Record
from letkf_driver.cycling.storage.cycles import CycleFolder
from letkf_mpi import notices
from letkf_mpi.analysis.task import Result
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.observations.table import ObservationTable

Watch = Callable[[Experiment, Stage, Stage], Record]
"""More for a cycle's record, from the stages before and after it."""


def one_cycle(
    experiment: Experiment, before: Stage, folder: CycleFolder | None = None
) -> tuple[Stage, Record]:
    """Collective. `before` stays as it is; the record is complete on the first rank."""
    cycle, carried = before.cycle + 1, dict(before.carried)
    table = experiment.read_observations(cycle)
    forecast = experiment.forecast(before.members, cycle, pending=before.pending)
    with notices.strict(experiment.config.analysis.strict):
        forecast.window.warn_of_untimed(table)
        forecast.window.check_periods(experiment.comm, forecast.background, table)
    beside = {role: experiment.forecast(run, cycle, role) for role, run in before.runs.items()}
    forecast = replace(forecast, control=beside.get("control"))
    experiment.aim(forecast.background)
    table = experiment.observe(table, beside.get("truth"))
    start, result, record = _analyze(experiment, forecast, table, carried, folder)
    experiment.after_analysis(result.analysis)

    runs = {role: run.background for role, run in beside.items()} | dict(result.deterministic)
    record |= {
        "time": experiment.schedule.time(cycle),
        "inflation": experiment.config.inflation.multiplicative,
        **departure_record(result),
    }
    if experiment.nature:
        record |= experiment.nature.score(
            runs, background=forecast.background, analysis=result.analysis
        )
    record |= experiment.record(result, runs, carried)
    if experiment.config.cycle.smoother:
        record |= _smooth(experiment, result, start, before.runs, folder)
    if folder:
        folder.write(forecast.background, result, runs)
    pending = {kind: forecast.at(t) for kind, t in experiment.schedule.pending(cycle).items()}
    return Stage(cycle, result.analysis, runs, carried, pending), record


def _analyze(
    experiment: Experiment,
    forecast: Forecast,
    table: ObservationTable,
    carried: dict[str, np.ndarray],
    folder: CycleFolder | None,
) -> tuple[EnsembleStore, Result, Record]:
    """Once, or repeatedly. The ensemble is the start of the forecast that was analysed last."""
    settings, products = experiment.config.iteration, folder.products if folder else {}
    if settings is None or forecast.cycle > (settings.until or forecast.cycle):
        result = experiment.analyze(forecast, table, carried, products)
        return forecast.window.slots[0], result, {"iterations": 1} if settings else {}
    from letkf_driver.cycling.iteration import IteratedAnalysis

    start, result, count = IteratedAnalysis(experiment, settings).analyze(
        forecast, table, carried, products
    )
    return start, result, {"iterations": count}


def _smooth(
    experiment: Experiment,
    result: Result,
    start: EnsembleStore,
    runs: dict[str, EnsembleStore],
    folder: CycleFolder | None,
) -> Record:
    """`runs` are at the time of `start`."""
    products = folder.smoothed_products(start.time or 0) if folder else {}
    smoothed = experiment.smooth(result, start, products)
    if folder:
        folder.write_smoothed(smoothed, products)
    nature = experiment.nature
    return nature.score({"truth": runs["truth"]}, smoothed=smoothed) if nature else {}


def run_in_memory(experiment: Experiment, watch: Watch | None = None) -> History:
    """Every cycle, with no results and no checkpoints."""
    stage = experiment.first_stage()
    history = History(stage.members.layout.calendar)
    while stage.cycle < experiment.config.cycle.count:
        before, (stage, record) = stage, one_cycle(experiment, stage)
        history.append(record | watch(experiment, before, stage) if watch else record)
        experiment.runner.tidy(stage.members.time, bool(stage.pending))
    return history
