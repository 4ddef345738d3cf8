"""Forecasts of any length, from an analysis that a run has stored."""

import math

from letkf_driver.cycling.experiment import Experiment, Stage
from letkf_driver.cycling.storage.cycles import folder_of


def stored_stage(experiment: Experiment, cycle: int) -> Stage:
    """From a cycle's folder, which must hold its members."""
    folder, time = folder_of(experiment.folder, cycle), experiment.schedule.time(cycle)
    runner, runs = experiment.runner, {}
    # Earlier versions stored members under their first names, whatever date was in them.
    dated, first = (runner.paths(folder / "members", date) for date in (time, None))
    paths = first if all(path.exists() for path in first[0]) else dated
    members = runner.load(runner.template.with_files(paths, time))
    if experiment.nature:
        truth = experiment.nature.runners["truth"]
        files = truth.group(0, folder / "truth.nc")
        runs["truth"] = truth.load(truth.template.with_files([files], time))
    return Stage(cycle, members, runs)


def advance(experiment: Experiment, stage: Stage, time: float) -> Stage:
    """With no assimilation, in steps of one slot, as in the run. Not collective."""
    cycle = experiment.config.cycle
    ensembles = {"member": stage.members, **stage.runs}
    for stop in stops(stage.members.time or 0, time, cycle.interval.seconds / cycle.slots):
        ensembles = {
            role: experiment.runners[role].forecast(ensemble, [stop])[-1]
            for role, ensemble in ensembles.items()
        }
    return Stage(stage.cycle, ensembles.pop("member"), ensembles)


def stops(start: float, end: float, step: float) -> list[float]:
    return [*(start + n * step for n in range(1, math.ceil((end - start) / step - 1e-9))), end]
